"""The built-in problems, and how a PROBLEM argument becomes a model or a simulator.

A new problem is one module whose `build` is a subclass of `Rules`, or a function that returns a problem, and one line
in DOMAINS. Importing this package is light.
"""

import logging
import os
import re
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from decbench.util.errors import InputError, suggest
from decbench.util.files import shipped

if TYPE_CHECKING:
    from decbench.domains.own import Loaded
    from decbench.model.decpomdp import DecPOMDP
    from decbench.model.rules import Rules
    from decbench.model.simulator import Simulator
    from decbench.util.progress import ProgressCallback

    Problem = str | os.PathLike[str] | DecPOMDP | Rules | Simulator | type[Rules] | type[Simulator]

# FILE.py:NAME, and then any arguments, after a colon or in parentheses.
_PYTHON_FILE = re.compile(r"(.*?\.py)(?::\s*(\w*)\s*(?::(.*)|\((.*)\))?)?", re.IGNORECASE)

log = logging.getLogger("decbench")


@dataclass(frozen=True)
class Domain:
    """`name` is also the module's. `sizes` are the arguments of its `build`, with their standard values."""

    name: str
    title: str
    summary: str
    gzipped: bool = False
    has_file: bool = True
    sizes: dict[str, int] = field(default_factory=dict)

    @property
    def path(self) -> Path:
        """The shipped file, which holds the standard size."""
        return shipped("problems") / f"{self.name}.dpomdp{'.gz' * self.gzipped}"

    def build(self, watch: "ProgressCallback | None" = None, **sizes: int) -> "Loaded":
        """The problem, from its rules."""
        from decbench.domains.arrays import decimals, stacked
        from decbench.domains.own import from_object
        from decbench.model.decpomdp import DecPOMDP
        from decbench.model.rules import Rules
        from decbench.util.progress import unwatched

        problem = import_module(f"decbench.domains.{self.name}").build(**self.sizes | sizes)
        if isinstance(problem, Rules):
            vars(problem).update(name=sized_name(self.name, sizes))
        elif isinstance(problem, DecPOMDP):
            problem = problem.replace(name=sized_name(self.name, sizes))
        model = from_object(problem, watch or unwatched)
        if isinstance(problem, Rules) and isinstance(model, DecPOMDP) and self.has_file:
            return replace(model, T=stacked([model.T]), O=stacked([model.O]), R=decimals(model.R))
        return model


DOMAINS = {
    domain.name: domain
    for domain in (
        Domain("broadcast", "Broadcast", "senders share one channel", sizes={"agents": 2}),
        Domain("recycling", "Recycling robot", "robots collect cans on limited batteries"),
        Domain("wireless", "Wireless network", "transmitters keep their queues short"),
        Domain("boxpushing", "Box pushing", "the large box takes both agents"),
        Domain("tiger", "Tiger", "listen, then open the same door"),
        Domain("gridsmall", "Meeting in a 2x2 grid", "meet anywhere, seeing only a wall"),
        Domain("grid3x3", "Meeting in a 3x3 grid", "meet in one of two corners", gzipped=True),
        Domain("mars", "Mars rovers", "rovers drill and sample four sites", gzipped=True),
        Domain(
            "firefighting",
            "Fire fighting",
            "put out a row of burning houses",
            gzipped=True,
            sizes={"agents": 2, "houses": 3, "levels": 3},
        ),
        Domain(
            "firegraph",
            "Fire fighting on a line",
            "each agent guards two houses",
            has_file=False,
            sizes={"agents": 3},
        ),
        Domain("maintenance", "Maintenance", "keep k of four components working", has_file=False, sizes={"k": 2}),
        Domain("switch", "Switch riddle", "signal with one light bulb", has_file=False, sizes={"agents": 3}),
        Domain("bidding", "Simple Bidding", "bid up to the sum of two cards", has_file=False, sizes={"cards": 4}),
    )
}


def load(problem: "Problem", base: Path | None = None, watch: "ProgressCallback | None" = None) -> "Loaded":
    """The model or simulator of any problem. Paths are relative to `base`, and `watch` is the progress callback.

    Text that spells a built-in name always means that problem; write ./tiger for a file called tiger.
    """
    from decbench.formats import read_model
    from decbench.model.decpomdp import DecPOMDP
    from decbench.util.progress import unwatched

    if isinstance(problem, DecPOMDP):
        return problem
    watch = watch or unwatched
    interop = import_module("decbench.interop")  # a higher layer, which holds all that knows other libraries
    if interop.library_of(problem):
        return interop.load_from_library(problem, watch)
    if not isinstance(problem, str | os.PathLike):
        from decbench.domains.own import from_object

        return from_object(problem, watch)
    if isinstance(problem, str) and (domain := _domain(problem)):
        sizes = _sizes(domain, problem)
        if sizes or not domain.has_file:
            return domain.build(watch, **sizes)
        model = read_model(domain.path)
    elif code := _PYTHON_FILE.fullmatch(os.fspath(problem).strip()):
        from decbench.domains.own import from_file

        return from_file(_existing_file(code[1], base), code[2] or "", (code[3] or code[4] or "").strip(), watch)
    else:
        model = read_model(_existing_file(os.fspath(problem), base))
    for note in model.notes:
        log.warning(note)
    return model


# OBSOLETE: use `load(problem).tensors(purpose)`.
def load_model(
    problem: "Problem", purpose: str, base: Path | None = None, watch: "ProgressCallback | None" = None
) -> "DecPOMDP":
    """Like `load`, for what needs tensors. `purpose` is the subject of the refusal, such as "convert"."""
    return load(problem, base, watch).tensors(purpose)


def title(name: str) -> str:
    """A heading for a problem's canonical name. Any other name comes back unchanged."""
    plain, _, sizes = name.partition(":")
    if plain not in DOMAINS:
        return name
    return DOMAINS[plain].title + (f" ({sizes.replace(',', ', ')})" if sizes else "")


def sized_name(name: str, sizes: dict[str, int]) -> str:
    return name + ":" + ",".join(f"{key}={number}" for key, number in sizes.items()) if sizes else name


def _domain(text: str) -> Domain | None:
    return DOMAINS.get(re.sub(r"[-_\s]", "", text.partition(":")[0].lower()))


def _sizes(domain: Domain, text: str) -> dict[str, int]:
    """The sizes in `name:key=N,key=N` that are not the standard ones, in the domain's order."""
    given: dict[str, int] = {}
    for item in filter(str.strip, text.partition(":")[2].split(",")):
        key, _, number = (part.strip() for part in item.lower().partition("="))
        if not domain.sizes:
            sized = ", ".join(other.name for other in DOMAINS.values() if other.sizes)
            raise InputError(f"{domain.name} comes in one size. These take sizes: {sized}.")
        if key not in domain.sizes:
            raise InputError(
                f"{domain.name} has no size '{key:.40}'.{suggest(key, domain.sizes)} "
                f"Write sizes as in {sized_name(domain.name, domain.sizes)}."
            )
        if key in given:
            raise InputError(f"The size '{key}' of {domain.name} is given twice.")
        if not re.fullmatch(r"0*[1-9][0-9]*", number):
            raise InputError(f"The size '{key}' of {domain.name} must be a whole number from 1, not '{number:.40}'.")
        given[key] = int(number.lstrip("0")[:50])  # Longer numbers are past every limit as well.
    return {key: given[key] for key, standard in domain.sizes.items() if given.get(key, standard) != standard}


def _existing_file(text: str, base: Path | None) -> Path:
    path = Path(base or "") / os.path.expanduser(text)
    if text.strip() and os.path.lexists(path):
        return path
    try:
        neighbours = [str(Path(text).with_name(entry.name)) for entry in os.scandir(path.parent) if entry.is_file()]
    except (OSError, ValueError):
        neighbours = []
    if Path(text).suffix or os.sep in text:
        raise InputError(f"There is no file {path}.{suggest(text, neighbours) or suggest(Path(text).stem, DOMAINS)}")
    hint = suggest(text.partition(":")[0], [*DOMAINS, *neighbours])
    raise InputError(
        f"'{text:.200}' is neither a built-in problem nor a file.{hint} `decbench list` shows the built-in ones."
    )
