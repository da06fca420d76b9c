"""Teams of small shared controllers: how they are drawn at random, and how they mutate.

Each agent has a *role*, and each role has a controller and a first node. The roles repeat in a pattern along the
agents, so a team has few numbers however many agents it has.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from decbench.factored.problem import FactoredProblem
from decbench.factored.program import Tables, TeamTables
from decbench.policy.policy import Controller, Policy
from decbench.util.graphs import breadth_first_order
from decbench.util.grouping import distinct_pairs, distinct_rows

# Mutations add nodes up to this many, and roles up to the second number.
MAX_NODES = 16
MAX_ROLES = 32
_MAX_TURNS = 2048
_SHORT_CYCLE = 8
_MAX_TIMED_ROLES = 6


class Machine(NamedTuple):
    """A controller without a start. Its actions [node, action] may be random, and its successors [node, y] are not."""

    action: np.ndarray
    successor: np.ndarray


@dataclass(frozen=True, eq=False)
class Team:
    """Agent i has the role roles[i]. Role r uses machines[machine_of[r]], from the node starts[r]."""

    roles: np.ndarray
    machine_of: np.ndarray
    starts: np.ndarray
    machines: Sequence[Machine]

    @classmethod
    def of(cls, policy: Policy) -> "Team":
        """Return a policy as a team, with its likeliest first nodes and edges."""
        shared = {own.tables_digest: own for own in policy.agents}
        number = {digest: index for index, digest in enumerate(shared)}
        machine_of = np.array([number[own.tables_digest] for own in policy.agents])
        machine_of, starts, roles = distinct_pairs(
            machine_of, np.array([own.initial.argmax() for own in policy.agents])
        )
        return cls(roles, machine_of, starts, [Machine(own.action, own.likeliest()[2]) for own in shared.values()])

    def tables(self) -> TeamTables:
        """Return the team in the form of the simulator."""
        tables = Tables()
        initial = np.tile(tables.add_values(self.starts), (len(self.starts), 1))
        initial[:, 1] += np.arange(len(self.starts))  # Each role reads its own entry of that table.
        action = np.array([tables.add_distributions(machine.action) for machine in self.machines])
        transition = np.array([tables.add_values(machine.successor) for machine in self.machines])
        machine_of = self.machine_of[self.roles]
        return TeamTables(tables, initial[self.roles], action[machine_of], transition[machine_of])

    def controllers(self) -> list[Controller]:
        """Return each agent's controller. Those of one machine share their arrays."""
        shared = []
        for action, successor in self.machines:
            edges = Controller.deterministic(0, action.argmax(axis=1), successor, actions=action.shape[1]).edges
            shared.append(Controller(np.arange(len(action)) == 0, action, edges))
        by_role = [
            shared[machine].starting_in(start) for machine, start in zip(self.machine_of, self.starts, strict=True)
        ]
        return [by_role[role] for role in self.roles]

    def with_machine(self, index: int, machine: Machine) -> "Team":
        """Replace a machine, and drop those of its nodes that no role reaches."""
        uses = self.machine_of == index
        # One more node leads to all the starts.
        successors = [*machine.successor.tolist(), self.starts[uses].tolist()]
        kept = np.sort(breadth_first_order(successors, len(machine.action))[1:])
        machines = list(self.machines)
        machines[index] = Machine(machine.action[kept], kept.searchsorted(machine.successor[kept]))
        return replace(self, starts=np.where(uses, kept.searchsorted(self.starts), self.starts), machines=machines)


class Breeder:
    """Draws teams for a problem, and their mutations. Agents of the same *kind* have the same sizes."""

    def __init__(
        self, problem: FactoredProblem, horizon: int | None, max_nodes: int, random: np.random.Generator
    ) -> None:
        self._random = random
        self._horizon = horizon
        self._max_nodes = max_nodes
        sizes = np.column_stack([problem.actions, problem.observations])
        examples, self._kinds = distinct_rows(sizes)
        self._sizes = sizes[examples].tolist()
        self._ranks = np.zeros(problem.agents, int)  # among the agents of the same kind
        for kind in range(len(examples)):
            self._ranks[self._kinds == kind] = np.arange(np.count_nonzero(self._kinds == kind))
        self._colourings = problem.neighbourhoods.colourings

    def random_team(self) -> Team:
        """Draw a team whose controllers are clocks, follow the last observation, or are random."""
        style = self._random.choice(["turns", "schedule", "reactive", "random"], p=[0.15, 0.35, 0.3, 0.2])
        if style == "turns":
            return self._taking_turns()
        draw = {"schedule": self._schedule, "reactive": self._reactive, "random": self._random_machine}[str(style)]
        pattern = self._pattern() if self._chance(0.5) else np.zeros_like(self._ranks)
        kinds, _, roles = distinct_pairs(self._kinds, pattern)
        # The roles of a kind have one machine each, or one together.
        machine_of = np.arange(len(kinds)) if self._chance(0.5) else kinds
        machines = [draw(*self._sizes[kinds[machine_of == index][0]]) for index in range(machine_of.max() + 1)]
        starts = self._random.integers([len(machines[index].action) for index in machine_of])
        team = Team(roles, machine_of, starts, machines)
        for index, machine in enumerate(machines):
            team = team.with_machine(index, machine)
        return team

    def mutated(self, team: Team) -> Team:
        """Make one change, or with falling probability several."""
        for _ in range(self._random.geometric(0.65)):
            if self._chance(0.12):
                team = self._with_other_roles(team)
            elif self._chance(0.2) and len(team.starts) <= _MAX_TIMED_ROLES:
                team = self._changed_at_one_time(team)
            else:
                index = int(team.machine_of[self._below(len(team.machine_of))])
                team = team.with_machine(index, self._changed(team.machines[index]))
        return team

    def _taking_turns(self) -> Team:
        """A cycle in which one node has a special action. The roles begin in successive nodes."""
        group = int(self._ranks.max()) + 1
        period = group if self._chance(0.4) else self._below(min(group, 2 * _SHORT_CYCLE)) + 1
        period = min(period, self._max_nodes, _MAX_TURNS)
        machines = []
        for actions, observations in self._sizes:
            choices = np.full(period, self._below(actions))
            choices[0] = self._below(actions)
            machines.append(Machine(np.eye(actions)[choices], _cycle(period, observations)))
        kinds, starts, roles = distinct_pairs(self._kinds, self._ranks % period)
        return Team(roles, kinds, starts, machines)

    def _schedule(self, actions: int, observations: int) -> Machine:
        period = self._below(_SHORT_CYCLE) + 1
        if self._horizon and self._horizon <= MAX_NODES and self._chance(0.5):
            period = self._horizon
        period = min(period, self._max_nodes)
        return Machine(np.eye(actions)[self._random.integers(actions, size=period)], _cycle(period, observations))

    def _reactive(self, actions: int, observations: int) -> Machine:
        nodes = min(2 + self._below(2), self._max_nodes)
        # On some observations, the node stays as it is.
        keeps_node = self._random.random(observations) < self._random.random() / 2
        successor = np.where(keeps_node, np.arange(nodes)[:, None], self._random.integers(nodes, size=observations))
        return Machine(np.array([self._action_row(actions) for _ in range(nodes)]), successor)

    def _random_machine(self, actions: int, observations: int) -> Machine:
        nodes = min(1 + self._below(4), self._max_nodes)
        successor = self._random.integers(nodes, size=(nodes, observations))
        return Machine(np.array([self._action_row(actions) for _ in range(nodes)]), successor)

    def _action_row(self, actions: int) -> np.ndarray:
        """One action, or at times another one with a small probability."""
        row = np.eye(actions)[self._below(actions)]
        if self._chance(0.35):
            share = math.exp(self._random.uniform(math.log(min(0.05, 1 / len(self._kinds))), math.log(0.6)))
            row *= 1 - share
            row[self._below(actions)] += share
        return row

    def _changed(self, machine: Machine) -> Machine:
        action = machine.action.copy()
        successor = machine.successor.copy()
        nodes, observations = successor.shape
        z = self._below(nodes)
        # An edge changes for one observation, or for all.
        y = self._below(observations) if self._chance(0.75) else slice(None)
        change = self._random.choice(["action", "odds", "edge", "column", "copy"], p=[0.2, 0.15, 0.35, 0.05, 0.25])
        random_nodes = np.flatnonzero(action.max(axis=1) < 1)
        if change == "odds" and len(random_nodes):
            z = self._random.choice(random_nodes)
            action[z] *= self._random.lognormal(0, 0.4, action.shape[1])
            action[z] /= action[z].sum()
        elif change == "column":
            successor[:, self._below(observations)] = z
        elif change == "copy" and nodes < min(MAX_NODES, self._max_nodes):
            # The edge leads to a new node, which is like its old target or, to lengthen a path, like its source.
            original = np.ravel(successor[z, y])[0] if self._chance(0.6) else z
            row = self._action_row(action.shape[1]) if self._chance(0.7) else action[original]
            action = np.vstack([action, row])
            successor = np.vstack([successor, successor[original]])
            successor[z, y] = nodes
            if self._chance(0.3):
                successor[nodes, successor[nodes] == original] = nodes
        elif change == "action":
            action[z] = self._action_row(action.shape[1])
        else:
            successor[z, y] = self._below(nodes)
        return Machine(action, successor)

    def _changed_at_one_time(self, team: Team) -> Team:
        """Change what all the roles do in a few early steps. Where agents must agree, no single change would gain."""
        steps = min(self._horizon or _SHORT_CYCLE, _SHORT_CYCLE)
        first = self._below(steps)
        last = min(first + int(self._random.geometric(0.5)), steps)
        roles = np.arange(len(team.starts))
        changed = Team(team.roles, roles, team.starts, [team.machines[index] for index in team.machine_of])
        for role, machine in enumerate(changed.machines):
            nodes, actions = machine.action.shape
            # Each of the first steps gets a copy of the nodes, and the last copy goes on as before.
            action = np.tile(machine.action, (last + 1, 1, 1))
            for step in range(first, last):
                if self._chance(0.8):
                    action[step] = np.eye(actions)[self._below(actions)]
            successor = [machine.successor + nodes * min(step + 1, last) for step in range(last + 1)]
            changed = changed.with_machine(role, Machine(action.reshape(-1, actions), np.vstack(successor)))
        is_too_large = max(len(machine.action) for machine in changed.machines) > min(MAX_NODES, self._max_nodes)
        return team if is_too_large else changed

    def _with_other_roles(self, team: Team) -> Team:
        """Perhaps split the roles. Then one of them gets another first node, or a changed machine of its own."""
        if self._chance(0.5):
            old_roles, _, roles = distinct_pairs(team.roles, self._pattern())
            if len(old_roles) <= MAX_ROLES:
                team = Team(roles, team.machine_of[old_roles], team.starts[old_roles], team.machines)
        role = self._below(len(team.starts))
        index = int(team.machine_of[role])
        machine = team.machines[index]
        if self._chance(0.5) or np.count_nonzero(team.machine_of == index) == 1:
            starts = team.starts.copy()
            starts[role] = self._below(len(machine.action))
            return replace(team, starts=starts).with_machine(index, machine)
        machine_of = team.machine_of.copy()
        machine_of[role] = len(team.machines)
        team = replace(team, machine_of=machine_of, machines=[*team.machines, machine]).with_machine(index, machine)
        return team.with_machine(len(team.machines) - 1, self._changed(machine))

    def _pattern(self) -> np.ndarray:
        """A label for each agent: its colour in the graph, its place in a short period, or its being at an end."""
        choice = self._random.random()
        if choice < 0.3:
            return self._colourings[self._below(len(self._colourings))]
        if choice < 0.4:
            return np.select([self._ranks == 0, self._ranks == self._ranks.max()], [1, 2], 0)
        if choice < 0.5 and len(self._ranks) <= MAX_ROLES:
            return self._ranks
        return self._ranks % (1 + self._random.geometric(0.5))

    def _below(self, count: int) -> int:
        return int(self._random.integers(count))

    def _chance(self, probability: float) -> bool:
        return self._random.random() < probability


def _cycle(period: int, observations: int) -> np.ndarray:
    return np.repeat(np.roll(np.arange(period), -1)[:, None], observations, axis=1)
