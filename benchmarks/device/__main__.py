"""Time jaxshape on the device that JAX finds, and check its results against the CPU's."""

import argparse
import concurrent.futures
import multiprocessing
import pathlib
import sys
import time

import jax

from benchmarks.device import checks, timings
from benchmarks.device.worker import CORES, identify, processes

# With `--small`, the data sets of a timing have this share of their rows.
_SMALL = 1 / 50
_ROWS_OF_A_CHECK, _ROWS_IF_SMALL = 150, 70


def show(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def begin_table(*header):
    print()
    show(*header)
    show(*["---"] * len(header))


def fault(error):
    if isinstance(error, TimeoutError):
        return "**not finished in time**"
    return f"**failed**: {type(error).__name__}: {' '.join(str(error).split())[:200]}"


def show_timings(names, options, seconds_left):
    """Whether every row ran."""
    batch, passed = -(-options.batch // CORES) * CORES, True
    compiling = "seconds to compile", "of processor time"
    rates = "fits a second", "modelled", f"on {CORES} CPU cores", "device over CPU"
    begin_table(f"batches of {batch:,}", *compiling, *rates, "difference")
    for first in range(0, len(names), options.workers):
        share, group = _SMALL if options.small else 1, names[first : first + options.workers]
        sizes = {name: round(share * timings.ROWS[name].n) for name in group}
        workers = {name: processes(1) for name in group}
        begun = {k: own.submit(timings.prepare, k, sizes[k], batch) for k, own in workers.items()}
        concurrent.futures.wait(begun.values(), seconds_left())
        for name, worker in workers.items():
            title, profile = f"{name}, n = {sizes[name]:,}", options.profile
            try:
                spent = [f"{seconds:.0f}" for seconds in begun[name].result(0)]
                timing = worker.submit(timings.run, profile and profile / name.split(",")[0])
                seconds, difference = timing.result(seconds_left())
            except Exception as error:
                show(title, fault(error), *[""] * 6)
                passed = False
            else:
                ours, cpu = (batch / seconds[place] for place in ("device", "cpu"))
                rates = f"{ours:,.0f}", timings.modelled_rate(name), f"{cpu:,.0f}"
                show(title, *spent, *rates, f"{ours / cpu:.2f}", f"{difference:.0e}")
            worker.shutdown(wait=seconds_left() > 0, cancel_futures=True)
    return passed


def show_checks(rows, options, seconds_left):
    """Whether every result agreed."""
    begin_table("check", "precision", "largest difference from the CPU", "verdict")
    size, passed = _ROWS_IF_SMALL if options.small else _ROWS_OF_A_CHECK, True
    workers = processes(options.workers)
    pending = {workers.submit(checks.difference, *row, size): row for row in rows}
    while pending:
        done, _ = concurrent.futures.wait(pending, seconds_left(), "FIRST_COMPLETED")
        for check in done or list(pending):
            name, precision = pending.pop(check)
            try:
                difference = check.result(0)
            except Exception as error:
                cells = "", fault(error)
            else:
                agrees = difference <= checks.TOLERANCES[precision]
                cells = f"{difference:.0e}", "agrees" if agrees else "**differs**"
            show(name, precision, *cells)
            passed &= cells[1] == "agrees"
    workers.shutdown(wait=seconds_left() > 0, cancel_futures=True)
    return passed


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    add = parser.add_argument
    add(
        "words", nargs="*", help="run only the rows whose name has one of these, or `time`, `check`"
    )
    add("--batch", type=int, default=1000, help="data sets in a timed batch (default: 1000)")
    add("--small", action="store_true", help="use few rows, to try the command itself")
    add("--profile", type=pathlib.Path, metavar="FOLDER", help="write each timing's trace there")
    add("--minutes", type=float, default=7.8, help="give up on what is left after so long")
    add("--workers", type=int, help="processes at once (default: one a core, or one on a TPU)")
    options = parser.parse_args()
    start = time.monotonic()

    def is_chosen(name):
        return not options.words or any(word.lower() in name.lower() for word in options.words)

    def seconds_left():
        return max(60 * options.minutes - (time.monotonic() - start), 0)

    timed = [name for name in timings.ROWS if is_chosen(f"time {name}")]
    pairs = ((name, precision) for name in checks.CALLS for precision in checks.TOLERANCES)
    checked = [row for row in pairs if is_chosen(" ".join(["check", *row]))]
    if not timed and not checked:
        parser.error(f"no row's name has one of {options.words}")
    # This process stays off the device, which would reserve memory for it.
    with processes(1) as worker:
        platform, device = worker.submit(identify).result()
    options.workers = options.workers or (1 if platform == "tpu" else CORES)
    stand_in = ", which runs the accelerator's kernels" * (platform == "cpu")
    print(f"JAX {jax.__version__} on {device}{stand_in}. Timings are in float32.")
    try:
        passed = not timed or show_timings(timed, options, seconds_left)
        passed &= not checked or show_checks(checked, options, seconds_left)
    finally:
        for process in multiprocessing.active_children():
            process.kill()
    print(f"\nThat took {(time.monotonic() - start) / 60:.1f} minutes.")
    return 0 if passed else "Some row failed, differed from the CPU, or did not finish."


if __name__ == "__main__":
    sys.exit(main())
