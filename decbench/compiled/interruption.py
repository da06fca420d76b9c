"""OBSOLETE: use nothing, since `jit.py` registers the listener."""

from decbench.compiled import jit  # noqa: F401
