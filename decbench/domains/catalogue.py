"""The table of the built-in problems.

A new one is a module in this folder whose `build` is a subclass of `Rules`, or a function that returns a problem, and
one line in DOMAINS.
"""

import re
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

from decbench.util.errors import InputError, suggest
from decbench.util.files import shipped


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
        extension = ".dpomdp.gz" if self.gzipped else ".dpomdp"
        return shipped("problems") / f"{self.name}{extension}"

    def stated(self, sizes: dict[str, int]) -> Any:
        """Return the problem as its module states it. `sizes` replace the standard ones."""
        return import_module(f"decbench.domains.{self.name}").build(**self.sizes | sizes)

    def sizes_in(self, text: str) -> dict[str, int]:
        """Return the sizes in `name:key=N,key=N` that are not the standard ones, in their standard order."""
        given: dict[str, int] = {}
        for item in filter(str.strip, text.partition(":")[2].split(",")):
            key, _, number = (part.strip() for part in item.lower().partition("="))
            if not self.sizes:
                sized = ", ".join(other.name for other in DOMAINS.values() if other.sizes)
                raise InputError(f"{self.name} comes in one size. These take sizes: {sized}.")
            if key not in self.sizes:
                raise InputError(
                    f"{self.name} has no size '{key:.40}'.{suggest(key, self.sizes)} "
                    f"Write sizes as in {sized_name(self.name, self.sizes)}."
                )
            if key in given:
                raise InputError(f"The size '{key}' of {self.name} is given twice.")
            if not re.fullmatch(r"0*[1-9][0-9]*", number):
                raise InputError(f"The size '{key}' of {self.name} must be a whole number from 1, not '{number:.40}'.")
            given[key] = int(number.lstrip("0")[:50])  # Longer numbers are past every limit as well.
        return {key: given[key] for key, standard in self.sizes.items() if given.get(key, standard) != standard}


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
        Domain("aloha", "Aloha", "stations on a line disturb their neighbours", has_file=False, sizes={"agents": 3}),
        Domain(
            "channel", "Shared channel", "stations with queues share one channel", has_file=False, sizes={"agents": 6}
        ),
        Domain("maintenance", "Maintenance", "keep k of four components working", has_file=False, sizes={"k": 2}),
        Domain("switch", "Switch riddle", "signal with one light bulb", has_file=False, sizes={"agents": 3}),
        Domain("bidding", "Simple Bidding", "bid up to the sum of two cards", has_file=False, sizes={"cards": 4}),
    )
}


def find_domain(text: str) -> Domain | None:
    """Return the built-in problem that the text names, perhaps with sizes after a colon."""
    return DOMAINS.get(re.sub(r"[-_\s]", "", text.partition(":")[0].lower()))


def title(name: str) -> str:
    """A heading for a problem's canonical name. Any other name comes back unchanged."""
    plain, _, sizes = name.partition(":")
    if plain not in DOMAINS:
        return name
    heading = DOMAINS[plain].title
    return f"{heading} ({sizes.replace(',', ', ')})" if sizes else heading


def sized_name(name: str, sizes: dict[str, int]) -> str:
    """The canonical name of a problem at these sizes."""
    if not sizes:
        return name
    return f"{name}:" + ",".join(f"{key}={number}" for key, number in sizes.items())
