"""The built-in algorithms, by name. Each is imported only when it is used."""

from pkgutil import resolve_name

from decbench.algorithms.traits import Traits, traits_of

_EM_PACKAGE = "decbench.algorithms.em."

BUILT_IN = {
    "em": "decbench.algorithms.em.em:EM",
    "bem": "decbench.algorithms.em.bem:BEM",
    "mbem": "decbench.algorithms.em.mbem:MBEM",
    "xbem": "decbench.algorithms.em.xbem:XBEM",
    "em-kumar": "decbench.algorithms.em.em_kumar:KumarEM",
    "mbem-gs": "decbench.algorithms.em.mbem_gs:GaussSeidelMBEM",
    "fast-em": "decbench.algorithms.em.fast_em:FastEM",
    "fitted": "decbench.algorithms.fitted:Fitted",
    "jesp": "decbench.algorithms.baselines.jesp:JESP",
    "dice": "decbench.algorithms.baselines.dice:DICE",
    "mbdp": "decbench.algorithms.baselines.mbdp:MBDP",
    "iql": "decbench.algorithms.baselines.iql:IQL",
    "solve": "decbench.algorithms.solve.driver:Solve",
}


def built_in_traits(name: str) -> Traits:
    """The traits of a built-in algorithm. Any other name gets the defaults, since no file is run to find out."""
    return traits_of(resolve_name(BUILT_IN[name])) if name in BUILT_IN else Traits()


def is_em(solver: type) -> bool:
    """Whether a class is one of the paper's EM algorithms or a variant of them. This imports none of those."""
    return any(base.__module__.startswith(_EM_PACKAGE) for base in solver.__mro__)


def is_built_in_em(name: str) -> bool:
    """Whether a name is that of a built-in EM algorithm."""
    return BUILT_IN.get(name, "").startswith(_EM_PACKAGE)
