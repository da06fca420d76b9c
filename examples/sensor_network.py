"""A sensor network (Nair, Varakantham, Tambe and Yokoo, 2005), read from an `.ndpomdp` file.

Targets move by themselves, and two sensors earn a reward when both scan a target between them. The folder
data/world/ndpomdp of github.com/SDMStudio/sdms has such files. This draws the paper's figure for eleven sensors:

decbench compare examples/sensor_network.py:network:file=example11_3-1.ndpomdp --gamma 0.95 --seed 0
"""

from collections import defaultdict
from pathlib import Path

import decbench


def read_sections(file: str) -> tuple[dict[str, str], dict[str, list[list[str]]]]:
    """Return the file's settings, and the words of each line under each title."""
    settings = {}
    sections: dict[str, list[list[str]]] = {}
    for line in Path(file).expanduser().read_text(encoding="utf-8").splitlines():
        words = line.split()
        if not words or words[0].startswith("/*"):
            continue
        if "=" in line:
            key, value = line.split("=")
            settings[key.strip()] = value.strip()
        elif words[0].isalpha():
            lines = sections.setdefault(words[0], [])
        else:
            lines.append(words)
    return settings, sections


def network(file: str, steps: int | None = 10) -> decbench.Factored:
    settings, sections = read_sections(file)
    start = {state: float(chance) for state, (chance,) in enumerate(sections["StartingBelief"])}
    moves: dict[int, dict[int, float]] = defaultdict(dict)
    for state, following, chance in sections["Transitions"]:
        moves[int(state)][int(following)] = float(chance)
    sightings: dict[int, dict[tuple[int, int], dict[int, float]]] = defaultdict(lambda: defaultdict(dict))
    for sensor, state, action, seen, chance in sections["Observations"]:
        sightings[int(sensor)][int(action), int(state)][int(seen)] = float(chance)
    # A pattern such as x00xx gives the actions of a pair. Each of the two sensors has a line, and both lines count.
    gains: dict[tuple[int, ...], dict[tuple[int, ...], float]] = defaultdict(lambda: defaultdict(float))
    for key, gain in sections["Reward"]:
        _, state, pattern = key.split(":")
        actions = {sensor: int(action) for sensor, action in enumerate(pattern) if action != "x"}
        if float(gain):
            gains[tuple(actions)][int(state), *actions.values()] += float(gain)

    counts = [int(count) for count in settings["NumOfActions"].split(":")]
    model = decbench.Factored(discount=1, horizon=steps, name=f"{len(counts)} sensors")
    targets = model.variable("targets", range(len(start)), start=start)
    model.transition(targets, [targets], moves.get)
    observations = range(int(settings["NumOfObservations"]))
    sensors = [model.agent(f"sensor {i}", range(count), observations) for i, count in enumerate(counts)]
    for i, agent in enumerate(sensors):
        model.observation(agent, [agent, targets.next], lambda *case, table=sightings[i]: table[case])
    for pair, table in gains.items():
        model.reward([targets, *(sensors[i] for i in pair)], lambda *case, table=table: table.get(case, 0))
    return model
