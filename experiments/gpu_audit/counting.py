"""Kernel launches, waits and memory traffic, read from the text of an optimised XLA program."""

import math
import re
from collections import Counter
from typing import NamedTuple

_LAUNCHED = ("fusion", "custom-call", "copy", "sort")
_INSTRUCTION = re.compile(
    r"^ +(?:ROOT )?%(?P<name>\S+) = (?P<type>.*?) (?P<opcode>[a-z-]+)\((?P<operands>[^)]*)\)"
    r"(?P<attributes>.*)$",
    re.MULTILINE,
)


class Instruction(NamedTuple):
    opcode: str
    size: int
    """Of its result, in bytes."""
    operands: list[str]
    attributes: str


Computation = dict[str, Instruction]


def _names(text: str) -> list[str]:
    return re.findall(r"%([\w.-]+)", text)


def _bytes(types: str) -> int:
    total = 0
    for element, axes in re.findall(r"(\w+)\[([\d,]*)\]", types):
        bits = 8 if element == "pred" else int(re.sub(r"\D", "", element) or 0)
        total += bits // 8 * math.prod(map(int, filter(None, axes.split(","))))
    return total


def _computation(text: str) -> Computation:
    return {
        m["name"]: Instruction(
            m["opcode"], _bytes(m["type"]), _names(m["operands"]), m["attributes"]
        )
        for m in _INSTRUCTION.finditer(text)
    }


def _untouched(fused: Computation) -> int:
    """Of a fusion's operands and results, the bytes that its slices and updates pass over."""

    def source(name: str) -> str:
        return source(fused[name].operands[0]) if fused[name].opcode == "bitcast" else name

    read: Counter[str] = Counter()
    unwritten = 0
    for step in fused.values():
        if step.opcode.endswith("slice") and fused[source(step.operands[0])].opcode == "parameter":
            is_update = step.opcode == "dynamic-update-slice"
            read[source(step.operands[0])] += 0 if is_update else step.size
            unwritten += step.size - fused[step.operands[1]].size if is_update else 0
    return unwritten + sum(max(fused[name].size - size, 0) for name, size in read.items())


def count(program: str) -> Counter[str]:
    """Return the totals of "launches", "bytes", "waits" and each library call.

    The host waits for each conditional, and for each turn of a loop of unknown length. Such a loop
    counts as one turn, unless it takes only a run's last chunk. A conditional counts as its busiest
    branch, unless that repeats a chunk.
    """
    blocks = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", program, re.MULTILINE | re.DOTALL)
    parts = {entry or name: _computation(body) for entry, name, body in blocks}

    def cost(step: Instruction, scope: Computation) -> Counter[str]:
        inner = [parts[name] for name in _names(step.attributes) if name in parts]
        if step.opcode in _LAUNCHED:
            size = step.size + sum(scope[name].size for name in set(step.operands))
            size -= _untouched(inner[0]) if step.opcode == "fusion" else 0
            libraries = re.findall(r'custom_call_target="(.*?)"', step.attributes)
            return Counter(libraries, launches=1, bytes=size)
        if step.opcode == "while":
            body = total(parts[re.findall(r"body=%([\w.-]+)", step.attributes)[0]])
            if not (trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', step.attributes)):
                is_last = re.search(r'last_chunk\)*/while"', step.attributes)
                return Counter() if is_last else body + Counter(waits=1)
            return Counter({key: value * int(trips[1]) for key, value in body.items()})
        if step.opcode in ("call", "conditional"):
            choose = min if re.search(r'repeated_chunk\)*/cond"', step.attributes) else max
            taken = choose(map(total, inner), key=lambda branch: branch["launches"])
            return taken + Counter(waits=int(step.opcode == "conditional"))
        return Counter()

    def total(scope: Computation) -> Counter[str]:
        return sum((cost(step, scope) for step in scope.values()), Counter())

    return total(parts["ENTRY "])
