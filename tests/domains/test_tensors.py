"""The built-in problems against the public files, and the sized ones against plain loops over their rules."""

import gzip
import math
import re
from collections import namedtuple
from itertools import product

import numpy as np
import pytest

from decbench.domains import DOMAINS, load
from decbench.domains.loading import build
from decbench.formats import read_model, write_model
from decbench.policy.policy import Controller, Policy
from decbench.util.files import shipped
from tests.dense import joint

WITH_FILES = [domain for domain in DOMAINS.values() if domain.has_file]

# What an independent dense implementation found in the public files, at gamma = 0.9.
Public = namedtuple("Public", "file states actions observations transitions probe_J mdp_bound")
PUBLIC = {
    "broadcast": Public("broadcastChannel.dpomdp", 4, 2, 2, 49, 3.699962648, 9.730996),
    "recycling": Public("recycling.dpomdp", 4, 3, 2, 100, 4.828027738, 33.847871),
    "wireless": Public("wirelessDelay.dpomdp", 64, 2, 6, 1024, -23.07370102, -12.615998),
    "boxpushing": Public("boxPushingUAI07.dpomdp.gz", 100, 4, 5, 3910, -10.979909848, 242.235831),
    "tiger": Public("dectiger.dpomdp", 2, 3, 2, 34, -486.084657649, 200.0),
    "gridsmall": Public("GridSmall.dpomdp", 16, 5, 2, 2704, 2.162008648, 8.904858),
    "grid3x3": Public("Grid3x3corners.dpomdp.gz", 81, 5, 9, 19881, 0.131030106, 5.947212),
    "mars": Public("Mars.dpomdp.gz", 256, 6, 8, 16128, -12.860272877, 29.164567),
    "firefighting": Public("fireFighting_2_3_3.dpomdp.gz", 432, 3, 2, 13088, -15.292367322, -4.02967),
    "firefighting:houses=4": Public("fireFighting_2_4_3.dpomdp.gz", 2025, 4, 2, 179800, -40.132237282, -10.367894),
}


def probe_value(model):
    """The value of a two-node policy that depends on every tensor."""

    def rows(weights):
        return weights / weights.sum(axis=-1, keepdims=True)

    controllers = []
    for i, (actions, observations) in enumerate(zip(model.actions, model.observations, strict=True)):
        action = np.fromfunction(lambda z, a, i=i: 1 + (i + 2 * z + a) % 3, (2, actions))
        transition = np.fromfunction(lambda z, y, w, i=i: 1 + (i + z + 2 * y + 3 * w) % 5, (2, observations, 2))
        controllers.append(Controller([0.75, 0.25], rows(action), rows(transition)))
    nu, pi, lam = joint(Policy(controllers))
    A, X = model.joint_actions, model.states
    nodes_after = np.einsum("axy,zyw->axzw", model.O.toarray().reshape(A, X, -1), lam)
    blocks = [model.T[a * X : (a + 1) * X] for a in range(A)]
    V = np.zeros((X, len(nu)))
    for _ in range(250):
        later = np.einsum("axzw,xw->axz", nodes_after, V)
        V = model.R @ pi.T + 0.9 * sum(blocks[a] @ later[a] * pi[:, a] for a in range(A))
    return model.start @ V @ nu


def fully_observed_value(model):
    V = np.zeros(model.states)
    for _ in range(250):
        V = (model.R.T + 0.9 * (model.T @ V).reshape(-1, model.states)).max(axis=0)
    return model.start @ V


def assert_same_tensors(model, other):
    assert (model.actions, model.observations) == (other.actions, other.observations)
    for tensor in ("T", "O", "R", "start"):
        assert abs(getattr(model, tensor) - getattr(other, tensor)).max() < 1e-9, tensor


@pytest.mark.parametrize("name", PUBLIC)
def test_sizes_and_values_are_those_of_the_public_files(name):
    model, public = load(name), PUBLIC[name]
    assert (model.name, model.states, model.T.nnz) == (name, public.states, public.transitions)
    assert (model.actions, model.observations) == ((public.actions,) * 2, (public.observations,) * 2)
    assert model.discount == (0.99 if name in ("broadcast", "recycling", "wireless", "boxpushing") else 0.9)
    assert probe_value(model) == pytest.approx(public.probe_J, abs=1e-8)
    assert fully_observed_value(model) == pytest.approx(public.mdp_bound, abs=1e-6)


@pytest.mark.parametrize("name", PUBLIC)
def test_tensors_equal_the_public_files(name, shared):
    assert_same_tensors(load(name), read_model(shared / "models" / "benchmarks" / PUBLIC[name].file))


@pytest.mark.parametrize("domain", WITH_FILES, ids=lambda domain: domain.name)
def test_shipped_file_is_in_step_with_the_rules(domain, tmp_path):
    model = build(domain)
    write_model(model, tmp_path / domain.path.name)
    unpack = gzip.decompress if domain.gzipped else bytes
    in_step = unpack((tmp_path / domain.path.name).read_bytes()) == unpack(domain.path.read_bytes())
    assert in_step, "run `make problems`"
    read = load(domain.name)
    assert_same_tensors(model, read)
    for names in ("state_names", "action_names", "observation_names"):
        assert getattr(read, names) == getattr(model, names)
    for name in (*model.state_names, *model.action_names[0], *model.observation_names[0]):
        assert re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]*", name)


def test_no_other_files_are_shipped():
    assert set(shipped("problems").glob("[!.]*")) == {domain.path for domain in WITH_FILES}


@pytest.mark.parametrize("agents", [1, 3, 4])
def test_broadcast_for_any_number_of_agents(agents):
    model = load(f"broadcast:agents={agents}")
    T, O = model.dense()
    bits = list(product((0, 1), repeat=agents))
    fills = [0.9] + [0.1] * (agents - 1)
    for (a, waits), (x, full) in product(enumerate(bits), repeat=2):
        senders = [i for i in range(agents) if not waits[i]]
        assert model.R[x, a] == (len(senders) == 1 and full[senders[0]])
        ends_full = [1 if full[i] and waits[i] else fills[i] for i in range(agents)]
        quiet = [0.1 if len(senders) > 1 else 0.9] * agents
        for row, chances in ((T[a, x], ends_full), (O[a, x], quiet)):
            expected = [math.prod(p if bit else 1 - p for p, bit in zip(chances, b, strict=True)) for b in bits]
            np.testing.assert_allclose(row, expected, atol=1e-12)
    assert model.start[-1] == 1


def next_level(fire, house, crew, levels):
    level, chances = fire[house], np.zeros(levels)
    beside_fire = any(fire[other] for other in (house - 1, house + 1) if 0 <= other < len(fire))
    if crew == 0:
        changed, chance = min(level + 1, levels - 1), 0.8 if beside_fire else 0.4 if level else 0
    else:
        changed, chance = (max(level - 1, 0), 0.6 if beside_fire else 1) if crew == 1 else (0, 1)
    chances[changed] += chance
    chances[level] += 1 - chance
    return chances


@pytest.mark.parametrize(("agents", "houses", "levels"), [(3, 2, 2), (1, 3, 4), (2, 1, 5)])
def test_firefighting_at_any_size(agents, houses, levels):
    model = load(f"firefighting:agents={agents},houses={houses},levels={levels}")
    T, O = model.dense()
    fires = list(product(range(levels), repeat=houses))
    states = list(product(fires, product(range(houses + 1), repeat=agents)))
    for (a, going), (x, (fire, places)) in product(enumerate(product(range(houses), repeat=agents)), enumerate(states)):
        own = [next_level(fire, house, going.count(house), levels) for house in range(houses)]
        row = [math.prod(own[h][new[h]] for h in range(houses)) * (at == going) for new, at in states]
        np.testing.assert_allclose(T[a, x], row, atol=1e-12)
        assert model.R[x, a] == pytest.approx(-sum(chances @ np.arange(levels) for chances in own))
        flames = [{0: 0.2, 1: 0.5}.get(fire[place], 0.8) if place < houses else 0.2 for place in places]
        np.testing.assert_allclose(O[a, x], [math.prod(seen) for seen in product(*[(p, 1 - p) for p in flames])])
        assert model.start[x] == pytest.approx((set(places) == {houses}) / len(fires))


@pytest.mark.parametrize(
    ("name", "state", "action", "arrival", "chance", "seen", "reward"),
    [
        ("broadcast", "full_empty", "send wait", "empty_full", 0.01, "no-collision no-collision", 1),
        ("recycling", "high_high", "search-small recharge", "low_high", 0.3, "low high", 2),
        ("wireless", "off1_on2", "listen transmit", "off0_on3", 0.9702, "success_empty success_waiting", -3),
        ("boxpushing", "east1_west4", "turn-left forward", "north1_west3", 0.81, "small-box empty", -0.2),
        ("boxpushing", "east2_west4", "forward forward", "east3_south4", 0.09, "agent wall", -10.2),
        ("tiger", "tiger-right", "listen listen", "tiger-right", 1, "hear-right hear-right", -2),
        ("gridsmall", "ne_sw", "down stay", "se_sw", 0.6, "wall-right wall-left", 0),
        ("grid3x3", "se_se", "left up", "s_e", 0.36, "at-s at-e", 1),
        ("mars", "nw_nw_done-none", "sample right", "nw_ne_done-nw", 0.9, "nw-done ne-open", 1.9),
        ("firefighting:agents=1", "fire0-0-2_outside", "go-house1", "fire0-1-2_house1", 0.8, "no-flames", -2.8),
    ],
)
def test_names_mean_what_they_say(name, state, action, arrival, chance, seen, reward):
    model = load(name)
    x, following = model.state_names.index(state), model.state_names.index(arrival)
    a = list(product(*model.action_names)).index(tuple(action.split()))
    assert model.T[a * model.states + x, following] == pytest.approx(chance)
    assert model.O[[a * model.states + following]].argmax() == list(product(*model.observation_names)).index(
        tuple(seen.split())
    )
    assert model.R[x, a] == pytest.approx(reward)
