"""A program's cost on an H100: each compiled kernel's cost, times the number of its runs."""

import collections
import dataclasses
import time

import jax

from benchmarks import loops
from benchmarks.accelerator import hlo
from benchmarks.accelerator.compiler import compile_for_h100
from benchmarks.accelerator.traffic import fused_bytes, whole_bytes

BYTES_A_SECOND = 3.35e12
SECONDS_A_LAUNCH = 2e-6
SECONDS_A_ROUND_TRIP = 10e-6

# A sort counts as a radix sort, each pass of which counts digits and then moves the rows.
_SORT_PASSES, _LAUNCHES_A_PASS = 4, 2
# These only name memory that is already there.
_FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier")


@dataclasses.dataclass(frozen=True)
class Cost:
    """Bytes are an estimate, and the rest are counts."""

    bytes: int = 0
    launches: int = 0
    round_trips: int = 0
    kernels: int = 0  # that are compiled, however often each is launched

    def __add__(self, other):
        return Cost(
            self.bytes + other.bytes,
            self.launches + other.launches,
            self.round_trips + other.round_trips,
            self.kernels + other.kernels,
        )

    def modelled_seconds(self, scale=1.0):
        """For a batch `scale` times as wide. Launches overlap the work, and round trips do not."""
        busy = max(scale * self.bytes / BYTES_A_SECOND, self.launches * SECONDS_A_LAUNCH)
        return busy + self.round_trips * SECONDS_A_ROUND_TRIP


@dataclasses.dataclass(frozen=True)
class Reading:
    by_source: dict[str, Cost]
    scratch_bytes: int
    compile_seconds: float  # of processor time, with the tracing

    @property
    def total(self):
        return sum(self.by_source.values(), Cost())

    def then(self, other):
        """One program after another, which can reuse its scratch memory."""
        by_source = {
            source: self.by_source.get(source, Cost()) + other.by_source.get(source, Cost())
            for source in self.by_source | other.by_source
        }
        scratch_bytes = max(self.scratch_bytes, other.scratch_bytes)
        return Reading(by_source, scratch_bytes, self.compile_seconds + other.compile_seconds)


class Meter:
    """One function, compiled for arguments like `examples`, whose cost can be read on any data."""

    def __init__(self, function, *examples):
        start = time.process_time()
        program = loops.trace(function, *examples)
        self._compiled = compile_for_h100(program)
        self._seconds = time.process_time() - start
        self._count = loops.counter(program)

    def __call__(self, *args) -> Reading:
        walk = _Walk(self._compiled, self._count(*jax.tree.leaves(args)).runs)
        by_source = collections.defaultdict(Cost)
        for source, cost in walk.costs(hlo.ENTRY, 1, "elsewhere"):
            by_source[source] += cost
        return Reading(dict(by_source), self._compiled.scratch_bytes, self._seconds)


class _Walk:
    """Follows a compiled program into its loops and branches."""

    def __init__(self, compiled, runs):
        self._compiled, self._runs = compiled, runs
        self._computations = hlo.parse(compiled.text)

    def costs(self, name, times, caller):
        """The source and the cost of each instruction, of a computation that runs so many times."""
        computation = self._computations[name]
        for instruction in computation.values():
            path, source = self._compiled.origin(instruction.attributes)
            source = source or caller
            if instruction.opcode == "while":
                yield from self._loop(instruction, times, path, source)
            elif instruction.opcode == "conditional":
                yield source, Cost(round_trips=times)
                for k, branch in enumerate(instruction.called("branch_computations")):
                    yield from self.costs(branch, self._counted(path, source, k), source)
            elif instruction.opcode == "call":
                yield from self.costs(*instruction.called("to_apply"), times, source)
            elif instruction.opcode not in _FREE:
                size, launches = self._kernel(instruction, computation)
                is_compiled = instruction.opcode == "fusion"
                yield source, Cost(times * size, times * launches, kernels=int(is_compiled))

    def _loop(self, instruction, times, path, source):
        length = instruction.fixed_length()
        if length is None:
            iterations = self._counted(path, source, "body_jaxpr")
            yield source, Cost(round_trips=iterations + times)
            yield from self.costs(*instruction.called("condition"), iterations + times, source)
        else:
            iterations = times * length
        yield from self.costs(*instruction.called("body"), iterations, source)

    def _counted(self, path, source, key):
        if path is None or (*path, key) not in self._runs:
            raise ValueError(
                f"The compiler made a loop or a branch that has no count, in {source}."
            )
        return self._runs[*path, key]

    def _kernel(self, instruction, computation):
        """The bytes and the launches of one run."""
        fused = (
            self._computations[instruction.called("calls")[0]]
            if instruction.opcode == "fusion"
            else {}
        )
        if any(map(_sorts, [instruction, *fused.values()])):
            size = _SORT_PASSES * whole_bytes(instruction, computation)
            return size, _SORT_PASSES * _LAUNCHES_A_PASS
        return (fused_bytes(fused) if fused else whole_bytes(instruction, computation)), 1


def _sorts(instruction):
    return instruction.opcode == "sort"
