"""Horizons, bounds and estimates, from the flags to the files."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

import decbench
from decbench.evaluation.sampling import estimate_value
from decbench.experiments import recorder
from decbench.experiments.recorder import EstimatedValues
from decbench.model.objective import Objective
from decbench.util.budget import Budget
from tests.experiments.helpers import compared, contents, read_csv, record
from tests.experiments.solvers import Bounded, Coin, Drift, Sampling

pytestmark = pytest.mark.usefixtures("project")


def listening():
    return decbench.Policy([decbench.Controller([1.0], [[1, 0, 0]], [[[1.0], [1.0]]])] * 2)


@pytest.mark.parametrize(
    ("own", "given", "gamma"), [(0.9, None, 0.9), (1.0, None, 1), (None, None, 1), (0.9, 1, 1), (1.0, 0.5, 0.5)]
)
def test_a_horizon_counts_its_steps_at_the_discount_that_evaluate_takes(own, given, gamma):
    model = replace(decbench.load("tiger"), discount=own)
    result = decbench.run(model, algo=Bounded, horizon=3, gamma=given, init=listening(), iterations=0)
    assert result.J == pytest.approx(-2 * (1 + gamma + gamma**2))
    assert result.J == pytest.approx(decbench.evaluate(model, listening(), given, horizon=3))


def test_a_result_and_its_folder_stand_for_the_policy_with_its_horizon():
    result = decbench.run("tiger", algo=Bounded, horizon=3, gamma=1, out="run")
    for given in (result, "run"):
        assert decbench.evaluate("tiger", given) == pytest.approx(result.J)
        assert decbench.simulate("tiger", given, episodes=2).steps == 3
    decbench.save_policy(result, "saved.json")
    assert Path("saved.json").read_text() == Path("run/policy.json").read_text()
    assert decbench.run("tiger", algo=Drift, init=result, iterations=0).policy == result.policy


def test_a_result_saves_the_folder_that_out_writes():
    result = decbench.run("tiger", algo=Bounded, out="run")
    result.save("saved")
    assert contents("saved") == contents("run")
    other = decbench.run("tiger", algo=Bounded, seed=1)
    with pytest.raises(decbench.InputError, match="differ in seed"):
        other.save("saved")
    other.save("saved", force=True)
    assert record("saved")["J"] == other.J


def test_a_results_html_keeps_names_as_text():
    page = decbench.run(replace(decbench.load("tiger"), name="<i>"), algo=Bounded)._repr_html_()
    assert "<td>&lt;i&gt;</td>" in page and "<th>upper_bound</th><td>997</td>" in page


@pytest.mark.parametrize(
    ("horizon", "message"), [(0, "greater than or equal to 1"), (2.5, "valid integer"), (10**8, "DECBENCH_MAX_HORIZON")]
)
def test_a_bad_horizon_is_refused(cli, horizon, message):
    done = cli("solve", "tiger", "--horizon", horizon)
    assert (done.exit_code, message in done.stderr) == (2, True)


def test_the_bound_is_in_the_trace_and_the_summary():
    rows = compared(algo="[{name: mine.py:Bounded, horizon: [2, 3]}, mine.py:Drift]", seeds=1).rows
    assert [(row["horizon"], row["upper_bound"], row["status"]) for row in rows] == [
        *((horizon, 997, "memory limit") for horizon in (2, 3)),
        (None, None, "iteration limit"),
    ]
    assert rows[0]["gap"] == 997 - rows[0]["J"]
    bounded, plain = (read_csv(Path("out", row["path"], "trace.csv")) for row in rows[1:])
    assert [float(line["upper_bound"]) for line in bounded] == [998, 998, 998, 997]
    assert list(plain[0]) == ["iteration", "time_s", "J", "sweeps"]


@pytest.mark.parametrize(
    ("slack", "flags", "verdict"),
    [
        (0, (), "The policy is optimal: "),
        (0.2, ("--set", "gap=0.5"), "optimal to within 0.5."),
        (0.2, (), "lies between"),
    ],
)
def test_only_a_closed_gap_is_called_optimal(cli, slack, flags, verdict):
    Path("claim.py").write_text(
        "import decbench\n"
        "class Claim(decbench.Solver):\n"
        "    traits = decbench.Traits(anytime=True)\n"
        "    class Parameters(decbench.Parameters):\n"
        "        gap: float | None = None\n"
        "    def step(self):\n"
        f"        self.details['upper_bound'], self.converged = self.true_value(self.policy) + {slack}, True\n"
    )
    assert verdict in cli("run", "small.dpomdp", "--algo", "claim.py:Claim", *flags).stdout


def test_on_a_simulator_J_is_an_estimate_with_its_error(cli):
    printed = json.loads(
        cli("run", "mine.py:Coin", "--algo", "mine.py:Sampling", "--nodes", 1, "--iterations", 2, "--json").stdout
    )
    trace = read_csv(Path(printed["path"], "trace.csv"))
    true = 2 * decbench.load_policy(printed["path"]).agents[0].action[0, 1]
    assert abs(printed["J"] - true) < 4 * printed["J_error"] < 0.05
    assert printed["J_error"] == record(printed["path"])["J_error"] == float(trace[-1]["J_error"])
    result = decbench.run(Coin(), algo=Sampling, nodes=1, iterations=2)
    assert (result.J, result.J_error, len(result.trace.J_error)) == (printed["J"], printed["J_error"], 3)


@pytest.mark.parametrize(
    "command", [("run",), ("solve",), ("compare", "--algo", "mine.py:Sampling", "--algo", "mine.py:Drift")]
)
def test_what_needs_tensors_refuses_a_simulator(cli, command):
    done = cli(*command, "mine.py:Coin")
    assert (done.exit_code, "--algo fitted" in done.stderr, Path("results").exists()) == (2, True, False)


def test_short_of_time_the_last_estimate_pools_rough_ones(monkeypatch):
    policy = decbench.Policy.random(Coin(), 1)
    values = EstimatedValues(Objective(decbench.load(Coin()), 0.5), seed=0)
    made = []

    class TimeFor(Budget):
        @property
        def remaining(self):
            return 50 if len(made) < self.seconds else 0.5

    def final(count):
        made.clear()
        return values.final(policy, 1.0, TimeFor(count))

    monkeypatch.setattr(recorder, "estimate_value", lambda *a, **k: made.append(estimate_value(*a, **k)) or made[-1])
    assert final(0) is None
    one, pooled = final(1), final(16)
    assert pooled.errors[0] == pytest.approx(one.errors[0] / 4, rel=0.25)
    assert abs(pooled.J[0] - 2 * policy.agents[0].action[0, 1]) < 4 * pooled.errors[0]
