"""Find the syntax tree of a function: in a file, a notebook's cell or `python -c`."""

from __future__ import annotations
import __future__

import ast
import dis
import linecache
import pickle
import sys
import warnings
from collections.abc import Iterator
from copy import copy
from functools import lru_cache
from types import CodeType
from typing import Any

Function = ast.FunctionDef | ast.Lambda

#: These depend on what else the module holds.
_INCIDENTAL = {"PUSH_NULL", "EXTENDED_ARG", "NOP", "COPY_FREE_VARS"}


def source_lines(filename: str) -> list[str]:
    command = sys.orig_argv
    if filename == "<string>" and sys.argv[:1] == ["-c"] and len(command) > len(sys.argv):
        return command[-len(sys.argv)].splitlines(keepends=True)
    return linecache.getlines(filename)


def nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for item in code.co_consts:
        if isinstance(item, CodeType):
            yield from nested_code(item)


@lru_cache(maxsize=512)
def global_names(code: CodeType) -> list[str]:
    """The global variables that a function, or one defined inside it, may use."""
    found = (i for part in nested_code(code) for i in dis.get_instructions(part))
    return sorted({i.argval for i in found if i.opname.endswith(("_GLOBAL", "LOAD_NAME"))})


@lru_cache(maxsize=16)
def _functions(text: str) -> dict[int, list[tuple[Function, str]]]:
    """By their first line, the functions and the name of the class that each is in."""
    found: dict[int, list[tuple[Function, str]]] = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            pending: list[tuple[ast.AST, str]] = [(ast.parse(text), "")]
    except SyntaxError:
        return found
    while pending:
        node, owner = pending.pop()
        if isinstance(node, (ast.FunctionDef, ast.Lambda)):
            first = min(part.lineno for part in [node, *getattr(node, "decorator_list", ())])
            found.setdefault(first, []).append((node, owner))
        owner = node.name if isinstance(node, ast.ClassDef) else owner
        pending += [(child, owner) for child in ast.iter_child_nodes(node)]
    return found


def _fenced(lines: list[str], number: int) -> str:
    """The block of code around a line of a Markdown page, with its lines where they were."""
    fences = [at for at, line in enumerate(lines) if line.startswith("```")]
    start = max((at + 1 for at in fences if at < number), default=len(lines))
    return "\n" * start + "".join(lines[start : min((f for f in fences if f >= start), default=0)])


def find_function(code: CodeType) -> tuple[Function, str] | None:
    """A copy of the tree that `code` was compiled from, and its class's name, if it can be had."""
    lines, first = source_lines(code.co_filename), code.co_firstlineno
    candidates = (_functions("".join(lines)) or _functions(_fenced(lines, first))).get(first, [])
    # pytest changes the code of a function that asserts.
    is_test = any("@pytest_ar" in part.co_names for part in nested_code(code))
    for node, owner in candidates:
        # The file may have been edited since, and a line may hold several lambdas.
        if getattr(node, "name", "<lambda>") == code.co_name and (
            is_test or _gist(compile_like(code, node, owner)) == _gist(code)
        ):
            return copied(node), owner
    return None


def copied(node: Any) -> Any:
    # Several times as fast as `deepcopy`.
    return pickle.loads(pickle.dumps(node))


def _gist(code: CodeType) -> list[Any]:
    gist: list[Any] = []
    for step in dis.get_instructions(code):
        name, value = step.opname.replace("METHOD", "ATTR"), step.argval
        if isinstance(value, CodeType):
            gist.append(_gist(value))
        elif name not in _INCIDENTAL:
            is_placed = step.opcode in dis.hasjrel or "<locals>" in str(value)
            gist.append((name, None if is_placed else value))
    return gist


def compile_like(code: CodeType, node: Function, owner: str) -> CodeType:
    """Compile a function's tree with the surroundings that `code` had."""
    text = f"def __outer__({', '.join(code.co_freevars)}):\n"
    # Private names are mangled with the class's name, less its leading underscores.
    module = ast.parse(text + (f" class ___{owner}: pass" if owner else " pass"))
    holder: Any = module.body[0]
    holder = holder.body[0] if owner else holder
    node = copy(node)
    node.args = copy(node.args)
    node.args.defaults, node.args.kw_defaults = [], [None] * len(node.args.kwonlyargs)
    if isinstance(node, ast.FunctionDef):
        node.name, node.decorator_list = "__function__", []
    holder.body = [node if isinstance(node, ast.FunctionDef) else ast.Expr(node)]
    flags = code.co_flags & __future__.annotations.compiler_flag
    with warnings.catch_warnings(action="ignore"):
        whole = compile(ast.fix_missing_locations(module), code.co_filename, "exec", flags, True)
    found = next(c for c in nested_code(whole) if c.co_name in ("__function__", "<lambda>"))
    return found.replace(co_name=code.co_name, co_qualname=code.co_qualname)
