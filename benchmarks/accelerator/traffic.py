"""An estimate of the bytes that one kernel moves between a GPU's memory and its cores.

A kernel reads its inputs and writes its outputs, and nothing stays in a cache for the next kernel.
An input costs at most its own size, however often the kernel reads it. Arithmetic is not counted.
"""

import collections

from benchmarks.accelerator.hlo import Computation, Instruction

# A gather or a scatter moves a whole sector of memory for each element.
_SECTOR = 32
_IN_PLACE = ("dynamic-update-slice", "scatter")


def whole_bytes(instruction: Instruction, computation: Computation) -> int:
    """Every operand read, and the result written."""
    return instruction.bytes + sum(computation[name].bytes for name in instruction.operands)


def fused_bytes(fusion: Computation) -> int:
    """Slices, gathers and updates in place pay only for the part that they touch."""
    users = collections.defaultdict(list)
    for name, instruction in fusion.items():
        for operand in set(instruction.operands):
            users[operand].append(name)
    result = next(reversed(fusion))

    def read(name):
        return min(sum(read_by(user, name) for user in users[name]), fusion[name].bytes)

    def read_by(user_name, name):
        user = fusion[user_name]
        if user.opcode == "bitcast" and user_name != result:
            return read(user_name)
        if user.operands[0] == name:
            if user.opcode in ("slice", "dynamic-slice"):
                return user.bytes
            if user.opcode == "gather":
                return max(user.bytes, _SECTOR * fusion[user.operands[1]].elements)
            if user.opcode in _IN_PLACE:
                return 0
        return fusion[name].bytes

    def written(name):
        instruction = fusion[name]
        if instruction.opcode in ("tuple", "bitcast"):
            return sum(map(written, instruction.operands))
        if instruction.opcode == "dynamic-update-slice":
            return fusion[instruction.operands[1]].bytes
        if instruction.opcode == "scatter":
            return min(_SECTOR * fusion[instruction.operands[-1]].elements, instruction.bytes)
        return instruction.bytes

    inputs = [name for name, instruction in fusion.items() if instruction.opcode == "parameter"]
    return sum(map(read, inputs)) + written(result)
