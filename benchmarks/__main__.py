"""Run the benchmarks of `make bench`, or only the named ones.

    python -m benchmarks [NAME ...]

Each is a module whose `main` prints its tables and returns whether it missed a target. The exit status is 1 if one
misses twice in a row.
"""

import argparse
import sys
import time
from importlib import import_module

from benchmarks.common import machine

PARTS = (
    "waiting",
    "speed",
    "fast_em",
    "large",
    "peak",
    "reading",
    "rules",
    "overhead",
    "policies",
    "simulators",
    "factored",
)
# This one takes long, has no target, and redraws a picture in docs/.
ONLY_BY_NAME = ("growth",)


def misses(name: str) -> bool:
    print(f"\n## {name}\n", flush=True)
    began = time.monotonic()
    missed = bool(import_module(f"benchmarks.{name}").main())
    print(f"({name} {'MISSED a target' if missed else 'passed'}, in {time.monotonic() - began:.0f} s.)", flush=True)
    return missed


def main() -> str | None:
    known = (*PARTS, *ONLY_BY_NAME)
    parser = argparse.ArgumentParser("python -m benchmarks", description="Measure speed and memory.")
    parser.add_argument("names", nargs="*", default=PARTS, metavar="NAME", help=", ".join(known))
    names = parser.parse_args().names
    unknown = [name for name in names if name not in known]
    if unknown:
        parser.error(f"there is no benchmark '{unknown[0]}'. Choose from {', '.join(known)}.")
    print(machine())
    suspects = [name for name in names if misses(name)]
    # Other work on the machine can spoil one measurement. A real slowdown shows again some minutes later.
    missed = [name for name in suspects if misses(name)]
    return f"Missed a target: {', '.join(missed)}" if missed else None


if __name__ == "__main__":
    sys.exit(main())
