"""Reading the text of a compiled XLA program."""

import math
import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"(?P<entry>ENTRY )?%(?P<name>\S+) \(.*\{")
_INSTRUCTION = re.compile(
    r"\s+(?:ROOT )?%(?P<name>\S+) = (?P<shape>.*?) (?P<opcode>[a-z][a-z0-9-]*)"
    r"\((?P<operands>[^)]*)\)(?P<attributes>.*)"
)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(?P<bits>\d+)\w*)\[(?P<sizes>[\d,]*)\]")
_NAME = re.compile(r"%([\w.-]+)")

ENTRY = "ENTRY"


class Instruction(NamedTuple):
    opcode: str
    bytes: int  # of its result, which may be a tuple of arrays
    elements: int
    operands: list[str]
    attributes: str

    def called(self, attribute: str) -> list[str]:
        """The computations that an attribute names, such as a loop's `body`."""
        value = re.search(rf"\b{attribute}=(\{{[^}}]*\}}|\S+)", self.attributes)
        return _NAME.findall(value[1]) if value else []

    def fixed_length(self) -> int | None:
        """A loop's iterations, if the compiler knows them."""
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(known[1]) if known else None


# Instructions by name, in order. In a fused computation the last is the result.
Computation = dict[str, Instruction]


def parse(text: str) -> dict[str, Computation]:
    """Each computation by name. The program starts at `ENTRY`."""
    computations, current = {}, {}
    for line in text.splitlines():
        if header := _COMPUTATION.fullmatch(line):
            current = computations[ENTRY if header["entry"] else header["name"]] = {}
        elif found := _INSTRUCTION.match(line):
            current[found["name"]] = Instruction(
                found["opcode"],
                *_size(found["shape"]),
                _NAME.findall(found["operands"]),
                found["attributes"],
            )
    return computations


def _size(shape):
    """The bytes and the elements of a shape."""
    size = elements = 0
    for array in _ARRAY.finditer(shape):
        count = math.prod(int(n) for n in array["sizes"].split(",") if n)
        size += count * int(array["bits"] or 8) // 8
        elements += count
    return size, elements
