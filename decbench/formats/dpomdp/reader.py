"""From a model's text to a DecPOMDP."""

from decbench.distributions import RowCheck
from decbench.errors import LimitError, ModelError
from decbench.formats.dpomdp.entries import Entries
from decbench.formats.dpomdp.header import Header, read_header
from decbench.formats.dpomdp.rewards import expected_rewards
from decbench.formats.dpomdp.source import Fault, Source
from decbench.formats.dpomdp.table import Table
from decbench.model import DecPOMDP


def parse(source: Source, name: str) -> DecPOMDP:
    header = read_header(source)
    try:
        return _assemble(source, header, _read_entries(source, header), name)
    except LimitError as error:
        place = "" if str(error).startswith(str(source.path)) else source.place(None)
        raise LimitError(f"{place}{error}") from None


def _read_entries(source: Source, header: Header) -> dict[str, Table]:
    entries = Entries(header)
    for start, end in source.statements(source.next_statement(0), len(source.data)):
        try:
            entries.read(source.text(start, end), start)
        except (Fault, LimitError) as error:
            source.report(error, start, end)
    return entries.tables


def _assemble(source: Source, header: Header, tables: dict[str, Table], name: str) -> DecPOMDP:
    matrices = {tensor: tables[tensor].matrix() for tensor in "TO"}

    def place(tensor: str, row: int) -> str:
        if tensor == "start":
            return source.place(None)
        matrix = matrices[tensor]
        columns = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
        return source.place(tables[tensor].last_order(row, columns))

    state_names = header.states.parts[0].names
    action_names = tuple(part.names for part in header.actions.parts)
    check = RowCheck(state_names, action_names, place)
    start = check.start(header.start)
    T, O = check.dynamics(matrices["T"], matrices["O"])
    if source.total or check.total:
        raise ModelError(source.faults + check.faults, source.total + check.total)

    R = expected_rewards(tables["R"], T, O)
    if not tables["R"].layers:
        check.notes.append(f"{source.path} has no R entries, so every reward is 0. Is it cut short?")
    if header.costs:
        R = 0.0 - R
        check.notes.append(f"{source.path} has 'values: cost', so rewards and J are the negated costs.")
    tables.clear()
    return DecPOMDP(
        T,
        O,
        R,
        start,
        actions=header.actions.sizes,
        observations=header.observations.sizes,
        discount=header.discount,
        name=name,
        agent_names=header.agents.names,
        state_names=state_names,
        action_names=action_names,
        observation_names=tuple(part.names for part in header.observations.parts),
        notes=tuple(check.notes),
    )
