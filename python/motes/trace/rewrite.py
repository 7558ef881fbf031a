"""Rewrite a function so that its control flow goes through `flow`, which can take both ways.

Each block becomes an inner function that shares the variables:

    if v > 0:              def __then__():
        y = v                  nonlocal y
    else:           ->         y = v
        return 0           def __else__():
                               return __flow__.Exit("return", 0)
                           if __exit__ := __scope__.branch(site, v > 0, __then__, __else__):
                               return __exit__

Whatever is left as it was still works, by the slower way of `paths`.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any

from motes.trace.source import Function, compile_like, copied, find_function, nested_code

_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)
_STEERING = (ast.If, ast.While, ast.For, ast.Assert)
#: What would mean something else inside an inner function.
_PINNED = (ast.Yield, ast.YieldFrom, ast.Await, ast.NamedExpr)
_INTROSPECTIVE = {"locals", "vars", "eval", "exec"}


def rewritten(code: CodeType) -> CodeType:
    """The rewritten code, or the same if its source cannot be found."""
    return _rewritten(code, code.co_filename)


@lru_cache(maxsize=512)
def _rewritten(code: CodeType, filename: str) -> CodeType:
    is_done = any({"__flow__", "__lookups__"} & {*part.co_names} for part in nested_code(code))
    if is_done or not (found := find_function(code)):
        return code
    return compile_like(code, _Rewriter(filename).visit(found[0]), found[1])


def _own(node: ast.AST) -> Iterator[ast.AST]:
    """The nodes below this one, but for the insides of other scopes."""
    for child in ast.iter_child_nodes(node):
        yield child
        if isinstance(child, ast.comprehension):
            yield from _own(ast.Tuple([child.iter, *child.ifs]))
        elif not isinstance(child, _SCOPES):
            yield from _own(child)


def _bound_names(nodes: list[ast.AST]) -> set[str]:
    names: set[Any] = set()
    for node in nodes:
        if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
            names.add(node.id)
        elif isinstance(node, ast.alias):
            names.add(node.asname or node.name.partition(".")[0])
        else:
            names.add(getattr(node, "name", None) or getattr(node, "rest", None))
    return names - {None}


def _parse(text: str, at: Any, **parts: Any) -> Any:
    """Statements on the line of `at`, with the given trees in place of the names."""
    # With no extent, so that a call is never placed on a later line.
    place = {"lineno": at.lineno, "end_lineno": at.lineno}
    place |= {"col_offset": at.col_offset, "end_col_offset": at.col_offset}

    def fill(node: Any) -> Any:
        if isinstance(node, list):
            if len(node) == 1 and isinstance(node[0], ast.Expr):
                block = parts.get(getattr(node[0].value, "id", ""))
                return block if isinstance(block, list) else [fill(node[0])]
            return list(map(fill, node))
        if isinstance(node, ast.Name) and node.id in parts:
            return parts[node.id]
        if not isinstance(node, ast.AST):
            return node
        fields = {name: fill(value) for name, value in ast.iter_fields(node)}
        return type(node)(**fields, **(place if node._attributes else {}))

    return fill(_template(text))


@lru_cache(maxsize=256)
def _template(text: str) -> list[ast.stmt]:
    return ast.parse(text).body


class _Rewriter(ast.NodeTransformer):
    def __init__(self, filename: str) -> None:
        self._filename = filename
        # These describe the function that is being visited.
        self._declarations: list[ast.stmt] | None = None
        self._first_argument = ""
        self._on_break: list[str] = []

    def _site(self, node: Any) -> ast.Constant:
        site: Any = (self._filename, node.lineno, node.col_offset, node.end_col_offset)
        return ast.Constant(site)

    def _expression(self, text: str, at: ast.AST, **parts: Any) -> Any:
        return _parse(text, at, SITE=self._site(at), **parts)[0].value

    def _block(self, statements: list[ast.stmt]) -> list[ast.stmt]:
        """The body of an inner function."""
        holder = ast.Module(statements, [])
        self.generic_visit(holder)
        return [*(self._declarations or ()), *holder.body, ast.Pass()]

    def _steer(self, text: str, at: ast.AST, **parts: Any) -> Any:
        """As `_parse`, where the last line may give an exit that must be passed on."""
        *blocks, call = text.split("\n")
        lines = [*blocks, f"if __exit__ := __scope__.{call}: return __exit__"]
        return _parse("\n".join(lines), at, SITE=self._site(at), **parts)

    def _function(self, node: Function) -> Function:
        outer = self._declarations, self._first_argument
        arguments = [argument.arg for argument in (*node.args.posonlyargs, *node.args.args)]
        self._declarations, self._first_argument = None, "".join(arguments[:1])
        own = list(_own(node))
        if any(getattr(part, "id", None) in _INTROSPECTIVE for part in own):
            pass
        elif isinstance(node, ast.Lambda) or not _can_split(own):
            self.generic_visit(node)
        else:
            self._split(node, own)
        self._declarations, self._first_argument = outer
        return node

    visit_FunctionDef = visit_Lambda = _function

    def _split(self, node: ast.FunctionDef, own: list[ast.AST]) -> None:
        is_global = {name for part in own if isinstance(part, ast.Global) for name in part.names}
        is_free = {name for part in own if isinstance(part, ast.Nonlocal) for name in part.names}
        flags = {_flag(part) for part in own if isinstance(part, (ast.For, ast.While))}
        names = sorted((_bound_names(own) | is_free | flags) - is_global)
        self._declarations = [ast.Global(sorted(is_global))] if is_global else []
        self._declarations += [ast.Nonlocal(names)] if names else []
        # The last line is never reached. It makes the variables this function's own.
        text = "def __body__(__scope__): BODY\nreturn __flow__.run(__body__)\n"
        text += "".join(f"{name} = " for name in names if name not in is_free) + "None"
        node.body = _parse(text, node, BODY=self._block(node.body))
        node.body[:0] = [ast.Nonlocal(sorted(is_free))] if is_free else []

    def visit_ClassDef(self, node: ast.ClassDef) -> Any:
        node.body = [self.visit(n) if isinstance(n, ast.FunctionDef) else n for n in node.body]
        return node

    def visit_AsyncFunctionDef(self, node: ast.AsyncFunctionDef) -> Any:
        return node

    def visit(self, node: ast.AST) -> Any:
        is_statement = isinstance(node, ast.stmt) and not isinstance(node, _SCOPES)
        if is_statement and self._declarations is None:
            return self.generic_visit(node)
        if isinstance(node, (ast.IfExp, ast.BoolOp, ast.Compare)) and _is_pinned(node):
            return self.generic_visit(node)
        return super().visit(node)

    # Statements.

    def visit_Global(self, node: ast.AST) -> Any:
        return ast.Pass()

    visit_Nonlocal = visit_Global

    def visit_AnnAssign(self, node: ast.AnnAssign) -> Any:
        # A nonlocal name cannot be annotated.
        plain = ast.Assign([node.target], self.visit(node.value)) if node.value else ast.Pass()
        return ast.copy_location(plain, node)

    def visit_Return(self, node: ast.Return) -> Any:
        value = self.visit(node.value) if node.value else ast.Constant(None)
        return _parse("return __flow__.Exit('return', VALUE)", node, VALUE=value)

    def visit_Break(self, node: ast.Break) -> Any:
        return _parse(f"{self._on_break[-1]}\nreturn __flow__.Exit('break')", node)

    def visit_Continue(self, node: ast.Continue) -> Any:
        return _parse("return __flow__.Exit('continue')", node)

    def visit_Assert(self, node: ast.Assert) -> Any:
        text = f"if __debug__ and not TEST: raise AssertionError({'WHY' if node.msg else ''})"
        return self.visit(_parse(text, node, TEST=node.test, WHY=node.msg)[0])

    def visit_If(self, node: ast.If) -> Any:
        text = "def __then__(): THEN\ndef __else__(): ELSE\nbranch(SITE, TEST, __then__, __else__)"
        test, then, otherwise = self.visit(node.test), *map(self._block, (node.body, node.orelse))
        return self._steer(text, node, TEST=test, THEN=then, ELSE=otherwise)

    def visit_While(self, node: ast.While) -> Any:
        test = self._block([]) + _parse("return TEST", node, TEST=self.visit(node.test))
        text = "def __test__(): TEST\ndef __turn__(): BODY\nrepeat(SITE, __test__, __turn__)"
        return self._loop(text, node, node.body, TEST=test)

    def visit_For(self, node: ast.For) -> Any:
        take = _parse("TARGET = __item__", node, TARGET=node.target)
        text = "def __turn__(__item__): BODY\niterate(SITE, ITEMS, __turn__)"
        return self._loop(text, node, take + node.body, ITEMS=self.visit(node.iter))

    def _loop(self, text: str, node: ast.For | ast.While, body: Any, **parts: Any) -> Any:
        self._on_break.append(f"{_flag(node)} = False" if node.orelse else "pass")
        loop = self._steer(text, node, BODY=self._block(body), **parts)
        self._on_break.pop()
        if not node.orelse:
            return loop
        otherwise = self.visit(_parse(f"if {_flag(node)}: ELSE", node, ELSE=node.orelse)[0])
        return [*_parse(f"{_flag(node)} = True", node), *loop, *otherwise]

    # Expressions.

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        self.generic_visit(node)
        text = "__flow__.choose(SITE, TEST, lambda: A, lambda: B)"
        return self._expression(text, node, TEST=node.test, A=node.body, B=node.orelse)

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        self.generic_visit(node)
        text = (
            f"__flow__.{'both' if isinstance(node.op, ast.And) else 'either'}(SITE, A, lambda: B)"
        )
        result = node.values[-1]
        for value in node.values[-2::-1]:
            result = self._expression(text, node, A=value, B=result)
        return result

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        self.generic_visit(node)
        is_not = isinstance(node.op, ast.Not)
        return self._expression("__flow__.negate(A)", node, A=node.operand) if is_not else node

    def visit_Compare(self, node: ast.Compare) -> Any:
        if len(node.ops) > 1:
            a, b = (ast.Name(name, ast.Load()) for name in ("__a__", "__b__"))
            first = ast.Compare(a, node.ops[:1], [b])
            rest = ast.Compare(b, node.ops[1:], node.comparators[1:])
            parts = {"FIRST": ast.copy_location(first, node), "REST": ast.copy_location(rest, node)}
            text = "(lambda __a__, __b__: FIRST and REST)(A, B)"
            return self.visit(
                self._expression(text, node, A=node.left, B=node.comparators[0], **parts)
            )
        self.generic_visit(node)
        name = type(node.ops[0]).__name__
        calls = {"In": "__lookups__.contains", "Is": "__flow__.same"}
        if not (call := calls.get(name.replace("Not", ""))):
            return node
        text = f"{call}(A, B)"
        text = f"__flow__.negate({text})" if "Not" in name else text
        return self._expression(text, node, A=node.left, B=node.comparators[0])

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        self.generic_visit(node)
        is_fixed = isinstance(node.slice, (ast.Constant, ast.Slice, ast.Tuple))
        if not is_fixed and not isinstance(node.ctx, ast.Del):
            node.value = self._keyed(node.value)
        return node

    def _keyed(self, container: ast.expr) -> Any:
        return self._expression("__lookups__.keyed(SITE, A)", container, A=container)

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        self.generic_visit(node)
        if isinstance(node.op, ast.Mod) and isinstance(getattr(node.left, "value", None), str):
            return self._expression("__lookups__.text(A, B)", node, A=node.left, B=node.right)
        return node

    def visit_Call(self, node: ast.Call) -> Any:
        if getattr(node.func, "id", None) == "super" and not node.args and self._first_argument:
            return self._expression(f"super(__class__, {self._first_argument})", node)
        if getattr(node.func, "id", None) == "sum" and _is_simple_series(node):
            return self._sum(node)
        self.generic_visit(node)
        if isinstance(node.func, ast.Attribute) and node.func.attr == "get":
            node.func.value = self._keyed(node.func.value)
        return node

    def _sum(self, node: Any) -> Any:
        """A term that is left out counts as 0, so the number of terms need not be known."""
        other, series = self.generic_visit(copied(node)), node.args[0]
        (loop,) = series.generators
        for test in reversed(loop.ifs):
            series.elt = ast.copy_location(ast.IfExp(test, series.elt, ast.Constant(0)), test)
        items, loop.iter, loop.ifs = loop.iter, self._expression("[__item__]", node), []
        term = self.generic_visit(ast.copy_location(ast.ListComp(series.elt, [loop]), node))
        text = "__flow__.add_up(SITE, ITEMS, lambda __item__: TERM[0]) if sum is __sum__ else OTHER"
        return self._expression(text, node, ITEMS=self.visit(items), TERM=term, OTHER=other)


def _is_simple_series(call: ast.Call) -> bool:
    series = call.args[0] if len(call.args) == 1 and not call.keywords else None
    is_series = isinstance(series, (ast.GeneratorExp, ast.ListComp)) and len(series.generators) == 1
    return is_series and not _is_pinned(call)


def _flag(loop: ast.For | ast.While) -> str:
    """The variable that says whether a loop's `else` is to run."""
    return f"__unbroken_{loop.lineno}__"


def _is_pinned(node: ast.AST) -> bool:
    return any(isinstance(part, _PINNED) for part in ast.walk(node))


def _can_split(own: list[ast.AST]) -> bool:
    return any(isinstance(node, _STEERING) for node in own) and not any(
        isinstance(node, (ast.Yield, ast.YieldFrom)) or getattr(node, "finalbody", None)
        for node in own
    )
