"""Print the benchmark tables. Each row runs in a fresh process, so that its first call is cold."""

import argparse
import importlib
import json
import os
import pkgutil
import platform
import subprocess
import sys

import jax

import benchmarks
from benchmarks.harness import measure
from benchmarks.profiling import profile

HEADER = "work", "ours", "peer", "peer's time", "ratio", "must", "goal", "first call", "peak memory"


def all_rows():
    """The `ROWS` (against peers) and then the `SCALING` (alone) of every module here."""
    names = [info.name for info in pkgutil.iter_modules(benchmarks.__path__) if info.name[0] != "_"]
    modules = [importlib.import_module(f"benchmarks.{name}") for name in names]
    return [[row for m in modules for row in getattr(m, kind, [])] for kind in ("ROWS", "SCALING")]


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def show(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def run_apart(row, *options):
    command = [sys.executable, "-m", "benchmarks", "--one", row.name, *options]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def show_profiles(rows):
    show("work", "shares of the time")
    show("---", "---")
    for row in rows:
        show(row.name, ", ".join(f"{k} {v:.0%}" for k, v in run_apart(row, "--profile").items()))


def measure_apart(row):
    result = run_apart(row)
    return result, duration(result["first"]), f"{result['peak'] / 1e6:,.0f} MB"


def show_against_peers(rows):
    """Whether every row reached its `must`."""
    reached = True
    for row in rows:
        result, *costs = measure_apart(row)
        for k, (peer, spent) in enumerate(result["peers"].items()):
            ratio = spent / result["ours"]
            theirs = peer, duration(spent), f"{ratio:.3g}"
            if k:
                show("", "", *theirs, "", "", "", "")
            else:
                targets = (f"{target:g}" if target else "" for target in (row.must, row.goal))
                show(row.name, duration(result["ours"]), *theirs, *targets, *costs)
                reached &= ratio >= (row.must or 0)
    return reached


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows whose name has all of these")
    parser.add_argument("--profile", action="store_true", help="show where our time goes instead")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    tables = all_rows()
    if arguments.one:
        row = next(r for t in tables for r in t if r.name == arguments.one)
        print(json.dumps((profile if arguments.profile else measure)(row)))
        return 0
    # This process stays off the device, which an accelerator would reserve for it.
    rows, scaling = ([r for r in t if all(w in r.name for w in arguments.words)] for t in tables)
    if not rows and not scaling:
        parser.error(f"no row's name has all of {arguments.words}")
    print(f"JAX {jax.__version__}, float64, {platform.machine()}, {os.cpu_count()} cores\n")
    if arguments.profile:
        return show_profiles(rows + scaling)
    reached = True
    if rows:
        show(*HEADER)
        show(*["---"] * len(HEADER))
        reached = show_against_peers(rows)
        print()
    if scaling:
        show("work", "time", "first call", "peak memory")
        show(*["---"] * 4)
    for row in scaling:
        result, *costs = measure_apart(row)
        show(row.name, duration(result["ours"]), *costs)
    return 0 if reached else "A row fell short of its `must`."


if __name__ == "__main__":
    sys.exit(main())
