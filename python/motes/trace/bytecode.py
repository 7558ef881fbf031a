"""What a function's bytecode says about the names that it uses."""

from __future__ import annotations

import dis
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType

from motes.trace import randomness

STATE_MEND = (
    "keep what must last between steps in the state x, and use step.k or step.t for the time"
)


@dataclass(frozen=True)
class Scan:
    """The global names that code reads, and its first fault: problem, mend and line."""

    names: frozenset[str]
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
    names: set[str] = set()
    stored: set[str] = set()
    reads: list[tuple[str, int]] = []
    fault = None
    for part in _nested(code):
        instructions = list(dis.get_instructions(part))
        for position, instruction in enumerate(instructions):
            kind, name = instruction.opname, instruction.argval
            line = (instruction.positions and instruction.positions.lineno) or part.co_firstlineno
            if kind in ("LOAD_ATTR", "LOAD_METHOD") and name == "rvs":
                fault = (f"a random number from .rvs {randomness.PROBLEM}", randomness.MEND, line)
            elif kind in ("LOAD_GLOBAL", "LOAD_NAME"):
                names.add(name)
            if not (kind.endswith("_GLOBAL") or ("_DEREF" in kind and name in code.co_freevars)):
                continue
            if kind.startswith("STORE"):
                stored.add(name)
            elif not _only_counts(instructions[position : position + 4]):
                reads.append((name, line))
    for name, line in reads:
        if name in stored and fault is None:
            fault = (carried_state(name), STATE_MEND, line)
    return Scan(frozenset(names), fault)


def _only_counts(instructions: list[dis.Instruction]) -> bool:
    """Whether these four instructions are `calls += 1`, which cannot affect the result."""
    first, last = instructions[0], instructions[-1]
    return (
        len(instructions) == 4
        and instructions[2].opname == "BINARY_OP"
        and last.opname == first.opname.replace("LOAD", "STORE")
        and last.argval == first.argval
    )


def carried_state(name: str) -> str:
    return f"{name} is changed for the next call, but the function is called only once"
