"""Print what each row of work would cost on an H100, from XLA's GPU compiler. No GPU is needed."""

import argparse

import jax

from benchmarks.accelerator import compiler
from benchmarks.accelerator.cost import Cost
from benchmarks.accelerator.workloads import BATCH, HARD, USUAL, WORKLOADS

# The rates are modelled for batches of this many.
_MODELLED_BATCH = 1000
# A profile names the sources that have at least this share of some count.
_LEAST_SHARE = 0.02
_COUNTS = "bytes a row (estimated)", "launches", "round trips", "kernels"


def show(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def counts(cost, rows):
    figures = cost.bytes / rows, cost.launches, cost.round_trips, cost.kernels
    return [f"{figure:,.0f}" for figure in figures]


def show_total(name, reading, rows):
    rate = _MODELLED_BATCH / reading.total.modelled_seconds(_MODELLED_BATCH / BATCH)
    rest = reading.compile_seconds, reading.scratch_bytes / rows, rate
    show(name, *counts(reading.total, rows), *(f"{figure:,.0f}" for figure in rest))


def show_profile(name, reading, rows):
    total, rest = reading.total, Cost()
    show(name, "all", *counts(total, rows))
    for source, cost in sorted(reading.by_source.items(), key=lambda item: -item[1].bytes):
        if any(part > _LEAST_SHARE * vars(total)[field] for field, part in vars(cost).items()):
            show("", f"`{source}`", *counts(cost, rows))
        else:
            rest += cost
    show("", "the rest", *counts(rest, rows))


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    add = parser.add_argument
    add("words", nargs="*", help="meter only the rows whose name has all of these")
    add("--hard", action="store_true", help=f"add each row again for: {', '.join(HARD)}")
    add("--profile", action="store_true", help="show each function's part of the cost instead")
    arguments = parser.parse_args()
    rows = ((f"{name}, n = {work.n:,}", work) for name, work in WORKLOADS)
    chosen = [row for row in rows if all(word in row[0] for word in arguments.words)]
    if not chosen:
        parser.error(f"no row's name has all of {arguments.words}")
    if not compiler.is_installed():
        parser.error('the GPU compiler is missing. Install it with: pip install -e ".[meter]"')
    compiler.use_the_cpu()
    jax.config.update("jax_enable_x64", False)
    # The compiler logs that it has found no driver, which should come before the table.
    compiler.h100()

    print(
        f"JAX {jax.__version__}, float32, batches of {BATCH}, compiled for an H100. Nothing is "
        f"timed: rates are modelled, for batches of {_MODELLED_BATCH:,}.\n"
    )
    if arguments.profile:
        header, show_row = ("work", "source", *_COUNTS), show_profile
    else:
        rest = "processor seconds to compile", "scratch bytes a row", "modelled rate a second"
        header = "work", *_COUNTS, *rest
        show_row = show_total
    show(*header)
    show(*["---"] * len(header))
    kinds = {"": USUAL} | {f", {kind}": data for kind, data in HARD.items() if arguments.hard}
    for name, work in chosen:
        for kind, reading in zip(kinds, work.readings(kinds.values()), strict=True):
            show_row(name + kind, reading, BATCH * work.n)
        # Compiled code holds memory maps, of which a process may have only some 65,000.
        jax.clear_caches()


if __name__ == "__main__":
    main()
