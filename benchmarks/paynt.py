"""PAYNT on the two-agent infinite-horizon benchmarks, for as long as `decbench solve` gets, and at least 30 s.

    python -m benchmarks.paynt PYTHON

PYTHON is an interpreter that has PAYNT. It takes about nine minutes.
"""

import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.common import load_model, print_markdown
from benchmarks.targets import TABLES, Case
from decbench.formats import write_model

# PAYNT looks at its clock only between steps.
_GRACE_SECONDS = 60


def last_optimum(case: Case, python: str) -> str:
    seconds = max(int(case.seconds), 30)
    with tempfile.TemporaryDirectory() as folder:
        write_model(replace(load_model(case.problem), discount=case.gamma), Path(folder, "model.dpomdp"))
        Path(folder, "model.dpomdp").rename(Path(folder, "sketch.templ"))
        command = [python, "-u", "-m", "paynt", folder, "--fsc-synthesis", "--timeout", str(seconds)]
        try:
            output = subprocess.run(command, capture_output=True, timeout=seconds + _GRACE_SECONDS).stdout
        except subprocess.TimeoutExpired as late:
            output = late.stdout or b""
    optima = re.findall(r"^optimum: (\S+)", output.decode(errors="replace"), re.MULTILINE)
    return optima[-1] if optima else "none"


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    cases = [case for case in TABLES["infinite"] if load_model(case.problem).agents == 2]
    print_markdown(["problem", "PAYNT"], ([case.name, last_optimum(case, sys.argv[1])] for case in cases))
