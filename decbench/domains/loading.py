"""From any statement of a problem to a `Problem`. Only this module asks what kind of thing it was given.

A new kind of problem is a subclass of `Problem`, and a row of `LOADERS` for the class in which users state it.
"""

import hashlib
import inspect
import logging
import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from decbench import interop
from decbench.domains.arrays import decimals, stacked
from decbench.domains.catalogue import DOMAINS, Domain, find_domain, sized_name
from decbench.factored.statement import Factored, problem_of
from decbench.formats import read_model
from decbench.model.checked_simulator import CheckedSimulator
from decbench.model.decpomdp import DecPOMDP
from decbench.model.problem import Problem
from decbench.model.rules import Rules
from decbench.model.sampler import Sampler
from decbench.model.simulator import Simulator
from decbench.util.budget import Budget
from decbench.util.errors import InputError, LimitError, suggest
from decbench.util.fingerprint import Fingerprint, fingerprint
from decbench.util.plugins import PluginFile, construct, subclass_of

# What a user may give wherever a problem is expected. A game or an environment of another library is taken too.
Statement = str | os.PathLike[str] | Problem | Rules | Factored | Simulator | type

# FILE.py:NAME, and then any arguments, after a colon or in parentheses.
_PYTHON_FILE = re.compile(r"(.*?\.py)(?::\s*(\w*)\s*(?::(.*)|\((.*)\))?)?", re.IGNORECASE)

log = logging.getLogger("decbench")


@dataclass(frozen=True)
class Context:
    """What a loader may need. Paths are relative to `base`. An object from a file has a `plugin` and a `call`.

    `for_sampling` says that only samples are needed, so that large rules are not enumerated.
    """

    base: Path | None = None
    budget: Budget = field(default_factory=Budget)
    plugin: PluginFile | None = None
    call: str = ""
    for_sampling: bool = False

    def identify(self, stated: object, released: str | None = None) -> Fingerprint:
        """Return the fingerprint of a user's object, which every run will get a copy of."""
        if self.plugin is None:
            return fingerprint(stated, released)
        self.plugin.rebuild_if_unpicklable(stated, self.call)
        return self.plugin.fingerprint(stated, self.call)


class Loader(NamedTuple):
    """One way to state a problem. `accepts` is a class, or a test of the statement."""

    accepts: type | Callable[[Any], object]
    load: Callable[[Any, Context], Problem]


def load(
    statement: Statement, base: Path | None = None, budget: Budget | None = None, for_sampling: bool = False
) -> Problem:
    """Load any problem. The arguments are those of a `Context`.

    Text that spells a built-in name always means that problem; write ./tiger for a file called tiger.
    """
    if isinstance(statement, Problem):
        return statement
    return _load(statement, Context(base, budget or Budget(), for_sampling=for_sampling))


def load_as_it_is_now(
    statement: Statement, base: Path | None = None, budget: Budget | None = None, for_sampling: bool = False
) -> Problem:
    """Like `load`, for runs that are stored. A user's simulator may have been changed since it was loaded."""
    if isinstance(statement, CheckedSimulator) and not statement.is_from_file:
        statement = statement.simulator
    return load(statement, base, budget, for_sampling)


def load_untried(statement: Statement) -> Problem:
    """Like `load`, for a caller that needs only sizes and names. A simulator takes no trial step."""
    if isinstance(statement, Simulator) and not isinstance(statement, Problem):
        return CheckedSimulator(statement)
    return load(statement)


def is_problem(statement: object) -> bool:
    """Whether this states one problem, and so is not a list of them."""
    return _loader_for(statement) is not None


def build(domain: Domain, sizes: dict[str, int] | None = None, budget: Budget | None = None) -> Problem:
    """Build a built-in problem from its rules. `sizes` are those that differ from the standard ones."""
    stated = domain.stated(sizes or {})
    name = sized_name(domain.name, sizes or {})
    if isinstance(stated, DecPOMDP):
        return stated.replace(name=name)
    stated.name = name
    problem = load(stated, budget=budget)
    if not domain.has_file or not problem.has_tensors:
        return problem
    model = problem.tensors()
    return replace(model, T=stacked([model.T]), O=stacked([model.O]), R=decimals(model.R))


def _load(statement: object, context: Context) -> Problem:
    loader = _loader_for(statement)
    if loader is None:
        raise InputError(
            f"A problem is a built-in name, a path, Rules, Factored, a DecPOMDP or a Simulator, not {statement!r:.60}."
        )
    return loader.load(statement, context)


def _loader_for(statement: object) -> Loader | None:
    for loader in LOADERS:
        if isinstance(statement, loader.accepts) if isinstance(loader.accepts, type) else loader.accepts(statement):
            return loader
    return None


def _classes() -> tuple[type, ...]:
    """The classes that a user may derive a problem from."""
    classes = (loader.accepts for loader in LOADERS if isinstance(loader.accepts, type))
    return tuple(kind for kind in classes if kind is not type)


def _is_path(statement: object) -> bool:
    return isinstance(statement, str | os.PathLike)


def _names_built_in(statement: object) -> bool:
    return isinstance(statement, str) and find_domain(statement) is not None


def _names_python_file(statement: Any) -> bool:
    return _is_path(statement) and _PYTHON_FILE.fullmatch(os.fspath(statement).strip()) is not None


def _samples_rules(statement: object) -> bool:
    """Whether this is what `as_simulator` made of rules. It has lost their horizon and first observation."""
    return isinstance(statement, Sampler) and statement.source is not None and bool(statement.source.episode.identity)


def _from_built_in(text: str, context: Context) -> Problem:
    domain = find_domain(text)
    assert domain
    sizes = domain.sizes_in(text)
    if sizes or not domain.has_file:
        return build(domain, sizes, context.budget)
    return _from_model_file(domain.path, context)


def _from_model_file(path: str | os.PathLike[str], context: Context) -> Problem:
    model = read_model(_existing_file(os.fspath(path), context.base), context.budget)
    for note in model.notes:
        log.warning(note)
    return model


def _from_python_file(text: str | os.PathLike[str], context: Context) -> Problem:
    """From what a file calls NAME. A class or a function is called, with arguments such as "cards=8"."""
    parts = _PYTHON_FILE.fullmatch(os.fspath(text).strip())
    assert parts
    name = parts[2] or ""
    arguments = (parts[3] or parts[4] or "").strip()
    plugin = PluginFile.read(_existing_file(parts[1], context.base))
    label = f"{plugin.name}:{name}"
    with plugin.running():
        found = plugin.member(name, _classes())
        if isinstance(found, type):
            _check_class(found, label)
        # A class without arguments goes by its bare name, which is part of the identity of stored runs.
        if arguments or inspect.isroutine(found) or isinstance(found, partial):
            call = f"{name}:{arguments}"
            stated = plugin.member(call, _classes())
        else:
            call = name
            stated = found
        if isinstance(stated, type):
            stated = construct(stated, f"{plugin.name}:{call}")

        if isinstance(stated, DecPOMDP) and stated.name == "model":
            return stated.replace(name=call.removesuffix(":"))
        if _is_path(stated) or not is_problem(stated):
            fault = f"returned {stated!r:.60}"
            if stated is found:
                fault = "is not a subclass of decbench.Simulator or Rules"
            raise InputError(f"{label} {fault}, but a problem is Rules, Factored, a DecPOMDP or a Simulator.")
        return _load(stated, replace(context, plugin=plugin, call=call))


def _from_class(kind: type, context: Context) -> Problem:
    _check_class(kind, kind.__name__)
    return _load(construct(kind, kind.__name__), context)


def _from_rules(rules: Rules, context: Context) -> Problem:
    # These take long to import, and most commands read a file.
    from decbench.model.checked_rules import CheckedRules
    from decbench.model.rules_simulator import RulesSimulator
    from decbench.model.tabulation import tabulate

    with redirect_stdout(sys.stderr):  # The user's methods may print.
        try:
            return tabulate(CheckedRules(rules), context.budget, context.for_sampling)
        except LimitError as error:
            refusal = str(error)
        # Outside the handler, so that the enumeration's memory is free again.
        released = _released_digest(rules, context)
        problem = RulesSimulator(rules, refusal, context.budget)
    identity = context.identify(rules, released)
    problem.fingerprint = identity._replace(released=identity.released and released)
    cause = "are large, and only samples are needed" if context.for_sampling else "are too large for tensors"
    log.warning(f"The rules of {problem.name} {cause}, so they serve as a simulator. {refusal}")
    return problem


def _from_simulator(simulator: Simulator, context: Context) -> Problem:
    problem = CheckedSimulator(simulator)
    declares_digest = "digest" in vars(simulator)
    released = simulator.digest
    if not declares_digest:  # The cached value is no part of the simulator's data.
        vars(simulator).pop("digest", None)
    problem.try_out()
    problem.is_from_file = context.plugin is not None
    problem.fingerprint = context.identify(simulator, released)
    return problem


def _released_digest(rules: Rules, context: Context) -> str | None:
    """The digest under which releases up to 0.3 stored the runs of rules that serve as a simulator."""
    if context.plugin:
        return hashlib.sha256(f"{context.plugin.digest}:{context.call}".encode()).hexdigest()
    try:
        content = Path(inspect.getfile(type(rules))).read_bytes() + pickle.dumps((type(rules).__name__, vars(rules)))
    except (OSError, TypeError, AttributeError, pickle.PicklingError):
        return None
    return hashlib.sha256(hashlib.sha256(content).digest()).hexdigest()


def _check_class(kind: type, label: str) -> None:
    base = next((base for base in _classes() if issubclass(kind, base)), None)
    if base is None:
        raise InputError(f"{label} is not a subclass of decbench.Simulator or decbench.Rules.")
    subclass_of(base, kind, label)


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


# The first loader that accepts a statement loads it.
LOADERS = [
    Loader(lambda statement: isinstance(statement, Problem), lambda problem, _: problem),
    Loader(interop.is_game, lambda game, context: interop.load_game(game, context.budget)),
    Loader(interop.is_environment, lambda environment, context: interop.load_environment(environment, context.budget)),
    Loader(_names_built_in, _from_built_in),
    Loader(_names_python_file, _from_python_file),
    Loader(_is_path, _from_model_file),
    Loader(_samples_rules, lambda sampler, _: sampler.source),
    Loader(Rules, _from_rules),
    Loader(Factored, lambda model, context: problem_of(model, context.call.removesuffix(":") or "factored")),
    Loader(Simulator, _from_simulator),
    Loader(type, _from_class),
]
