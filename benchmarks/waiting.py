"""How long a short command takes as a whole: on first use, with an empty kernel cache, and later.

    python -m benchmarks.waiting

The unit is the CPU time of importing NumPy, scipy.sparse and Numba, measured in turn with the commands. BLAS has one
thread for that, as it has in the commands. Its idle threads would otherwise make the unit larger.
"""

import os
import subprocess
import sys
import tempfile
from statistics import median

from benchmarks.common import cpu_seconds, print_markdown

# The most units on first use, and later.
TARGETS = {"run broadcast --algo mbem": (10, 1.7), "solve tiger --horizon 8 --gamma 1": (55, 2.3)}
UNIT = ("-c", "import numpy, scipy.sparse, numba")
REPEATS = 7


def measure(command: str) -> tuple[float, float, float]:
    """The unit in seconds, and the units of the first command and of a later one."""
    with tempfile.TemporaryDirectory() as folder:
        variables = {**os.environ, "NUMBA_CACHE_DIR": folder, "OPENBLAS_NUM_THREADS": "1"}

        def seconds(*arguments: str) -> float:
            began = cpu_seconds()
            subprocess.run([sys.executable, *arguments], env=variables, check=True, capture_output=True)
            return cpu_seconds() - began

        arguments = ("-m", "decbench", *command.split(), "--out", os.path.join(folder, "result"))
        before = [seconds(*UNIT) for _ in range(2)]
        first = seconds(*arguments)
        pairs = [(seconds(*UNIT), seconds(*arguments)) for _ in range(REPEATS)]
    unit = median([*before, *(unit for unit, _ in pairs[:2])])
    return unit, first / unit, median(later / unit for unit, later in pairs)


def main() -> bool:
    rows = []
    missed = False
    for command, (max_first, max_later) in TARGETS.items():
        unit, first, later = measure(command)
        missed |= first > max_first or later > max_later
        rows.append([f"`decbench {command}`", f"{first:.1f}", max_first, f"{later:.2f}", max_later, f"{unit:.2f}"])
    print_markdown(["whole command", "first", "target", "later", "target", "unit, s"], rows)
    return missed


if __name__ == "__main__":
    sys.exit(main())
