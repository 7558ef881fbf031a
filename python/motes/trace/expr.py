"""Scalar expressions: the nodes of the graph, which are also the numbers that a model sees."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from motes.trace.context import current, is_library, module_of, owner, refuse
from motes.trace.operations import (
    ARITY,
    COMPARISONS,
    EVALUATE,
    EVALUATE_TABLE,
    TABLE_ARITY,
    UFUNCS,
    Floats,
)
from motes.trace.protocols import INDEX, Handlers, Traced

Key = tuple[str, int]


#: Typed for the library's own use, which is on scalars; a user's other operand may be an array.
_Operator = Callable[[Any, Any], "Expr"]


def _arithmetic(op: str, name: str) -> tuple[_Operator, _Operator]:
    """Operators that skip numpy's dispatch where both sides are plain scalars."""
    general, general_reflected = getattr(Traced, f"__{name}__"), getattr(Traced, f"__r{name}__")

    def forward(self: Expr, other: Any) -> Any:
        if not self.boolean and isinstance(other, (Expr, float, int)):
            return apply(op, self, other)
        return general(self, other)

    def reflected(self: Expr, other: Any) -> Any:
        if not self.boolean and isinstance(other, (float, int)):
            return apply(op, other, self)
        return general_reflected(self, other)

    return forward, reflected


class Expr(Traced):
    """An immutable scalar: a constant, a symbol, or an operation on other expressions.

    `==` builds a node, so compare with `is` and key dictionaries on `id()`.

    Attributes:
        op: the name of the operation, or "const", "symbol", "fault", "loop" or "result".
        args: the operands.
        value: a constant's float, a symbol's key, a table operation's read-only table, a fault's
            message, a loop's `Body`, or which of its loop's variables a result is.
        boolean: whether numpy would hold this as a bool, which decides what `+` and `~` mean.
    """

    __slots__ = ("args", "boolean", "op", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any
    boolean: bool

    shape: tuple[int, ...] = ()
    ndim = 0
    size = 1

    def __init__(
        self, op: str, args: tuple[Expr, ...] = (), value: Any = None, boolean: bool = False
    ) -> None:
        _set(self, "op", op)
        _set(self, "args", args)
        _set(self, "value", value)
        _set(self, "boolean", boolean)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a traced scalar is immutable")

    __add__, __radd__ = _arithmetic("add", "add")
    __sub__, __rsub__ = _arithmetic("sub", "sub")
    __mul__, __rmul__ = _arithmetic("mul", "mul")
    __truediv__, __rtruediv__ = _arithmetic("div", "truediv")
    __pow__, __rpow__ = _arithmetic("pow", "pow")

    @property
    def constant(self) -> float | None:
        """The value, if this is a constant."""
        return self.value if self.op == "const" else None

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(bool if self.boolean else float)

    def _plain(self, problem: str, mend: str) -> Any:
        if self.op != "const":
            raise refuse(problem, mend)
        return bool(self.value) if self.boolean else self.value

    def __index__(self) -> int:
        value = Handlers.settled(self)._plain(*INDEX)
        if value % 1 != 0:
            raise TypeError(f"{value} cannot be interpreted as an integer")
        return int(value)

    def __hash__(self) -> int:
        # Otherwise `step.k in {3, 5}` would be False for every row.
        trace, caller = current.get(), module_of(sys._getframe(1))
        if trace and not (caller.startswith("motes.") and is_library(caller)):
            if (settled := Handlers.settled(self)).op == "const":
                return hash(settled.value)
            if caller.startswith("sympy."):
                trace.fatal = refuse(
                    "sympy cannot be applied to traced values",
                    "call it on sympy's symbols beforehand, and use sympy.lambdify of the result",
                )
                raise trace.fatal
            trace.fatal = refuse(
                "a traced value cannot be hashed, as a set, a cache or a dict's methods need",
                "write table[value] and `value in table`, or index an array with it",
            )
            raise trace.fatal
        return id(self) >> 4

    def __getitem__(self, key: Any) -> Any:
        """As for numpy's scalars: `value[None]` is an array."""
        return np.reshape(self, ())[key]  # type: ignore[call-overload]

    __iter__ = None

    def copy(self) -> Expr:
        return self

    item = tolist = __copy__ = copy

    def __deepcopy__(self, memo: Any) -> Expr:
        return self

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if self.op == "const" else repr(self)

    def __repr__(self) -> str:
        if self.op == "symbol":
            return f"<traced {self.value[0]}[{self.value[1]}]>"
        return f"<traced {self.value if self.op == 'const' else self.op}>"


_set = object.__setattr__

# numpy applies a ufunc to an object array by calling each element's method of the same name.
for _op, _ufunc in UFUNCS.items():
    setattr(Expr, _ufunc.__name__, lambda *args, _op=_op: apply(_op, *args))


def const(value: Any) -> Expr:
    """A constant."""
    return Expr("const", (), float(value), isinstance(value, (bool, np.bool_)))


ZERO, ONE, NAN = const(0.0), const(1.0), const(math.nan)


def symbol(kind: str, index: int = 0) -> Expr:
    """An unknown, such as `symbol("x", 2)`. Symbols with one key are the same unknown."""
    return Expr("symbol", (), (kind, int(index)))


def fault(message: str) -> Expr:
    """A NaN that can say why it is one."""
    return Expr("fault", (), message)


def as_expr(value: Any) -> Expr:
    """An expression from a real number, an expression, or a 0-d array of either."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, (float, int, np.bool_, numbers.Real)):
        return const(value)
    if isinstance(value, (np.ndarray, Traced)):
        array: Any = value
        if array.shape == ():
            return as_expr(array.item())
        raise TypeError(f"expected one number, got an array of shape {array.shape}")
    raise TypeError(f"expected a real number, got {type(value).__name__}")


def typed(node: Expr, boolean: bool) -> Expr:
    """The same value, seen as a truth value or as a number."""
    return node if node.boolean == boolean else Expr(node.op, node.args, node.value, boolean)


def apply(op: str, *operands: Any) -> Expr:
    """Apply an operation to expressions or numbers, folding what is constant.

    No simplification changes a value, so `x * 0` and `x + 0` stay: x may be NaN or -0.
    """
    if ARITY.get(op) != len(operands):
        raise ValueError(f"there is no operation {op!r} of {len(operands)} arguments")
    args = tuple([a if type(a) is Expr else as_expr(a) for a in operands])
    if op == "select":
        condition, a, b = args
        boolean = a.boolean and b.boolean
        if condition.op == "const" or a is b:
            return typed(a if a is b or condition.value else b, boolean)
        return Expr(op, args, None, boolean)
    known = [a.value for a in args if a.op == "const"]
    if len(known) == len(args) and op in EVALUATE:
        return Expr("const", (), float(EVALUATE[op](*known)), op in COMPARISONS)
    if known and (simpler := _simplify(op, args, known[0])) is not None:
        return typed(simpler, False)
    return Expr(op, args, None, op in COMPARISONS)


def _simplify(op: str, args: tuple[Expr, ...], known: float) -> Expr | None:
    """A cheaper form of an operation on an unknown and the constant `known`."""
    a, b = args[0], args[-1]
    if op == "mul" and abs(known) == 1:
        other = a if b.op == "const" else b
        return other if known == 1 else apply("neg", other)
    if b.op != "const":
        return None
    if op == "sub" and known == 0 and math.copysign(1, known) == 1:
        return a
    if op == "div" and abs(math.frexp(known)[0]) == 0.5 and math.isfinite(1 / known):
        return apply("mul", a, 1 / known)
    if op == "pow":
        if known == 0.5:
            return apply("sqrt", a)
        if known in (0, 1):
            return a if known else ONE
        if known in (-1, -2):
            return apply("div", ONE, apply("pow", a, -known))
        if known in (2, 3, 4):
            square = apply("mul", a, a)
            return square if known == 2 else apply("mul", square, a if known == 3 else square)
    return None


def apply_table(op: str, table: Any, *operands: Any) -> Expr:
    """Apply "lookup", "search" or "grid" to a constant table, which is copied."""
    if not TABLE_ARITY.get(op) == len(operands) == np.ndim(table) or np.size(table) == 0:
        raise ValueError(
            f"cannot apply {op!r} to a table of shape {np.shape(table)} and {len(operands)} indices"
        )
    return table_node(op, snapshot(np.asarray(table)), tuple(map(as_expr, operands)))


def table_node(op: str, table: Floats, args: tuple[Expr, ...]) -> Expr:
    """A table operation on a table that is already a private, read-only copy."""
    if all(a.op == "const" for a in args):
        return const(EVALUATE_TABLE[op](table, *(a.value for a in args)))
    return Expr(op, args, table)


def snapshot(source: np.ndarray[Any, Any], flat: bool = False) -> Floats:
    """A read-only copy, made once per trace however often a map is read."""
    trace = current.get()
    tables: dict[Any, tuple[Any, Floats]] = trace.tables if trace else {}
    key = (source.ctypes.data, source.shape, source.strides, source.dtype, flat)
    table: Floats
    if key in tables:
        table = tables[key][1]
        frozen = trace and id(owner(source)) in trace.unchanging
        if frozen or np.array_equal(source, table.reshape(source.shape), equal_nan=True):
            return table
    table = np.array(source, dtype=float, order="C").reshape(-1 if flat else source.shape)
    table.flags.writeable = False
    # Holding the source keeps its address from being reused.
    tables[key] = (source, table)
    return table
