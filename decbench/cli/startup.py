"""Imports the numerical libraries as quickly as possible, since that is most of what a short command waits for."""

import gc
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# SciPy imports every submodule of NumPy when it copies NumPy's namespace. These take longest, and no run uses them.
_UNUSED = ("f2py", "testing")


@contextmanager
def fast_imports() -> Iterator[None]:
    """Speed up the block's imports. What they create lives until the end, so the garbage collector never scans it."""
    if "numpy" in sys.modules:  # The command was called from a program, whose process is left as it is.
        yield
        return
    gc.disable()
    try:
        for name in _UNUSED:
            _import_on_first_use("numpy", name)
        yield
    finally:
        gc.freeze()
        gc.enable()


def _import_on_first_use(package: str, name: str) -> None:
    parent = importlib.import_module(package)
    full_name = f"{package}.{name}"
    if full_name not in sys.modules and (spec := importlib.util.find_spec(full_name)) and spec.loader:
        spec.loader = importlib.util.LazyLoader(spec.loader)
        module = importlib.util.module_from_spec(spec)
        sys.modules[full_name] = module
        spec.loader.exec_module(module)
        setattr(parent, name, module)
