"""A parameter arrives as it was given, and is validated once."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pydantic
import pytest
from pydantic import Field, field_validator, model_validator

import decbench
from tests.experiments.helpers import planned, write_config

pytestmark = pytest.mark.usefixtures("project")

VALIDATED = []
SEEN = []


class Optimiser(pydantic.BaseModel):
    name: str = "sgd"
    options: dict = {}


class Probe(decbench.Solver):
    traits = decbench.Traits(iterations=1)

    class Parameters(decbench.Parameters):
        share: float = 50
        low: int = 1
        high: int = 5
        lambda_: float = Field(0.5, alias="lambda")
        heuristic: str | None = "mdp"
        tag: str = ""
        anything: Any = 0
        options: dict = Field(default_factory=dict)
        by_name: dict[str, Any] = Field(default_factory=dict)
        schedule: dict[int, int] = Field(default_factory=dict)
        sizes: tuple[int, ...] = ()
        words: list[str] = Field(default_factory=list)
        weights: np.ndarray = np.ones(2)
        combine: Callable = max
        optimiser: Optimiser = Optimiser()

        @field_validator("share")
        @classmethod
        def from_per_cent(cls, value):
            VALIDATED.append(value)
            return value / 100

        @model_validator(mode="after")
        def ordered(self):
            if self.high <= self.low:
                raise ValueError("high must be above low")
            return self

    def step(self):
        SEEN.append(self.parameters.model_copy(deep=True))
        self.parameters.options["changed"] = True


def arriving(config=None, **given):
    SEEN.clear()
    config = config and write_config(config)
    decbench.run("small.dpomdp", algo=Probe, config=config, **given)
    return SEEN[0]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("options", {0: 0.5, (1, 2): None, "deep": {"set": {1, 2}}}),
        ("anything", {"a": (1, 2)}),
        ("combine", min),
        ("words", ["a", "b"]),
        ("sizes", (2, 3)),
        ("optimiser", Optimiser(name="adam", options={1: False})),
    ],
)
def test_a_value_from_python_is_unchanged(name, value):
    assert getattr(arriving(**{name: value}), name) == value


@pytest.mark.parametrize(
    "given", [{"weights": np.eye(2)}, {"weights": "[[1, 0], [0, 1]]"}, {"config": "weights: [[1, 0], [0, 1]]"}]
)
def test_an_array_is_one_value(given):
    assert np.array_equal(arriving(**given).weights, np.eye(2))


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("options: {a: false, b: null, c: 1e-3, d: 010, e: '5', 7: [1, no]}", None),
        ("by_name: {1: false}", {"1": False}),
        ("schedule: {0: 5, 100: 2}", {0: 5, 100: 2}),
        ("anything: 2.5", 2.5),
        ("tag: 010", "010"),
        ("tag: ' '", " "),
        ("words: [1.50, true]", ["1.50", "true"]),
        ("sizes: [2, 3]", (2, 3)),
        ("optimiser: {name: 1.0, options: {fast: true}}", Optimiser(name="1.0", options={"fast": True})),
        ("heuristic: null", "mdp"),
    ],
)
def test_a_value_from_a_config_has_yamls_type_unless_it_must_be_text(line, value):
    value = value or {"a": False, "b": None, "c": 0.001, "d": 10, "e": "5", 7: [1, "no"]}
    assert repr(getattr(arriving(line), line.partition(":")[0])) == repr(value)


def test_a_validator_runs_once_for_all_seeds_and_no_run_changes_anothers_value():
    VALIDATED.clear()
    SEEN.clear()
    for run in planned("problems: small.dpomdp", algo=Probe, share=80, seed=[0, 1]):
        Probe(decbench.load("small.dpomdp"), run.task.start(), run.task.settings).step()
    assert (VALIDATED, [(seen.share, seen.options) for seen in SEEN]) == ([80], [(0.8, {})] * 2)


def test_a_check_sees_the_other_given_values():
    assert arriving(low=-5, high=0).high == 0
    with pytest.raises(decbench.InputError, match="high must be above low"):
        arriving(low=7)


def test_an_alias_and_its_name_are_one_parameter():
    for given in ({"lambda": 0.7}, {"lambda_": 0.7}, {"config": "lambda: 0.7"}):
        assert arriving(**given).lambda_ == 0.7
    with pytest.raises(decbench.InputError, match="are one parameter"):
        arriving(**{"lambda": 0.7, "lambda_": 0.2})


def test_none_as_text_is_none_where_the_type_has_it():
    seen = arriving(heuristic="none", tag="none")
    assert (seen.heuristic, seen.tag) == (None, "none")


@pytest.mark.parametrize(
    "given",
    [
        {"combine": [lambda a, b: a, lambda a, b: b]},
        {"weights": [np.zeros(500), np.eye(1, 500, 250)[0]]},
        {"share": [None, 5000]},
    ],
)
def test_different_values_are_different_runs_with_different_labels(given):
    first, second = planned("problems: small.dpomdp", algo=Probe, **given)
    assert first.task.name != second.task.name
    assert first.algo != second.algo


def test_a_repeated_flag_is_several_runs_even_for_a_list_of_text(cli):
    Path("words.py").write_text(
        "import decbench\n"
        "class Words(decbench.Solver):\n"
        "    class Parameters(decbench.Parameters):\n"
        "        words: list[str] = []\n"
        "    def step(self): pass\n"
    )
    flags = ["--algo", "words.py:Words", "--set", "words=a,b", "--set", "words=c", "--dry-run", "--json"]
    listed = cli("compare", "small.dpomdp", *flags).stdout
    assert "(words=a,b)" in listed
    assert "(words=c)" in listed


def test_a_fault_inside_a_nested_value_is_named_with_its_line():
    with pytest.raises(decbench.InputError, match=r"line 2: .*schedule.0 must be a valid integer, but is 'x'"):
        arriving("gamma: 0.5\nschedule: {0: x}")
