"""Whether the runs' times can be compared with each other."""

from decbench.report.runs import Run
from decbench.util.escaping import shorten

_MUST_AGREE = {"host": "hosts", "cpu": "CPUs", "threads": "thread counts", "decbench": "versions of decbench"}


def timing_notice(runs: list[Run]) -> str:
    """Return a notice with the reasons why the times are not comparable, or "" if none is known."""
    machines = [run.machine for run in runs if run.status not in ("failed", "refused")]
    reasons = []
    for key, plural in _MUST_AGREE.items():
        values = sorted({machine.get(key, "") for machine in machines} - {""})
        if len(values) > 1:
            listed = ", ".join([shorten(value, 50) for value in values[:3]] + ["..."] * (len(values) > 3))
            reasons.append(f"the runs used {len(values)} {plural} ({listed})")
    at_once = max((int(machine["concurrent"]) for machine in machines if machine["concurrent"].isdecimal()), default=1)
    if at_once > 1:
        reasons.append(f"up to {at_once} runs shared a host at once")
    if not reasons:
        return ""
    return f"Timings are not comparable: {'; '.join(reasons)}. J at a given iteration is not affected."
