"""What a function's bytecode says about the names that it uses."""

from __future__ import annotations

import dis
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType

from motes.trace import memory

_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")


@dataclass(frozen=True)
class Scan:
    """What code does with the global and enclosing variables.

    Attributes:
        reads: for each that it names, the number of places where its value may be used.
        mentions: every global and attribute name in it.
        fault: a problem, its mend and its line, if the code cannot be traced.
    """

    reads: dict[str, int]
    mentions: frozenset[str]
    fault: tuple[str, str, int] | None


def _nested(code: CodeType) -> Iterator[CodeType]:
    pending = [code]
    while pending:
        code = pending.pop()
        yield code
        pending.extend(item for item in code.co_consts if isinstance(item, CodeType))


@lru_cache(maxsize=512)
def scan(code: CodeType) -> Scan:
    """Look through a function and those defined inside it."""
    stored: set[str] = set()
    lines: dict[str, list[int]] = {}
    fault = None
    for part in _nested(code):
        instructions = [i for i in dis.get_instructions(part) if i.opname != "EXTENDED_ARG"]
        for position, instruction in enumerate(instructions):
            kind, name = instruction.opname, instruction.argval
            line = (instruction.positions and instruction.positions.lineno) or part.co_firstlineno
            is_global = kind.endswith("_GLOBAL") or kind == "LOAD_NAME"
            if not (is_global or ("DEREF" in kind and name in code.co_freevars)):
                continue
            uses = lines.setdefault(name, [])
            if kind.startswith("STORE"):
                stored.add(name)
            elif not _only_records(instructions[position : position + 4]):
                uses.append(line)
    for name in sorted(stored):
        if lines[name] and fault is None:
            fault = (memory.problem(name), memory.MEND, lines[name][0])
    mentions = frozenset(name for part in _nested(code) for name in part.co_names)
    return Scan({name: len(uses) for name, uses in lines.items()}, mentions, fault)


def _only_records(instructions: list[dis.Instruction]) -> bool:
    """Whether these begin `log.append(...)` or `calls += 1`, which cannot affect the result."""
    if len(instructions) < 4:
        return False
    load, second, third, store = instructions
    if second.opname in _ATTRIBUTE:
        return bool(second.argval == "append")
    stores_back = (store.opname, store.argval) == (
        load.opname.replace("LOAD", "STORE"),
        load.argval,
    )
    return third.opname == "BINARY_OP" and stores_back
