"""OBSOLETE: use the modules named below."""

from decbench.algorithms.em.em import EM  # noqa: F401
from decbench.algorithms.em.em_kumar import KumarEM  # noqa: F401
from decbench.algorithms.em.mbem import MBEM  # noqa: F401
from decbench.algorithms.em.mbem_gs import GaussSeidelMBEM  # noqa: F401
from decbench.algorithms.em.xbem import XBEM  # noqa: F401
