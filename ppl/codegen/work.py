"""A kernel counts the work that it does, in rough instructions. Plans compare this count, never the clock.

Each basic block adds its own weight to a register, and the total goes to the first word of the kernel's memory.
"""

import re

from ppl.codegen.llvm import Function
from ppl.graph.code import Address

_SLOW = {"@ppl.": 25, "masked.gather": 10, "masked.scatter": 12, "@llvm.sqrt": 10, "fdiv": 8, "sdiv": 10}
_SLOW |= {"call double %": 50, "call double @": 30}
_PATTERN = re.compile("|".join(map(re.escape, _SLOW)) + "(?!llvm)")
_PER_ELEMENT = 6  # a routine's work on each element that it is handed


def charge(f: Function, address: Address) -> None:
    """Note the work of a routine that is given the part of an array from this element on."""
    size = 1
    for i, n in zip(address.element.args[::-1], address.element.attr.shape[::-1], strict=True):
        if i.bounds != (0, 0):
            break
        size *= n
    f.lines.append(f"; {_PER_ELEMENT * size}")


def _weight(line: str) -> int:
    if line.startswith(";"):
        return int(line[1:])
    found = _PATTERN.search(line)
    return _SLOW[found[0]] if found else 1


def count_work(f: Function, memory: str) -> None:
    """Instrument the function's lines so far."""
    f.entry += ["%work = alloca i64", "store i64 0, ptr %work"]
    counted: list[str | list[str]] = []
    weight = len(f.entry) // 4
    for line in [*f.body, "br"]:
        weight += _weight(line)
        if line.startswith("br") and weight > 2:
            old, new = f.fresh(), f.fresh()
            counted += [
                f"{old} = load i64, ptr %work",
                f"{new} = add i64 {old}, {weight}",
                f"store i64 {new}, ptr %work",
            ]
        weight *= not line.startswith("br")
        counted.append(line)
    f.lines = counted[:-1]
    before, now = f.named(f"load i64, ptr {memory}"), f.named("load i64, ptr %work")
    f.lines.append(f"store i64 {f.named(f'add i64 {before}, {now}')}, ptr {memory}")
