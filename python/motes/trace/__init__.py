"""Record a plain numpy function of one state as a graph of scalar operations. Internal.

`call_traced` runs the function on symbols. The expressions that come out can be differentiated,
tested for linearity, saved, and compiled into a native program.
"""

from motes.trace.array import TracedArray, constants, expressions, is_traced, traced_array
from motes.trace.call import call_traced
from motes.trace.derivatives import jacobian
from motes.trace.expr import Expr, Key, apply, apply_table, as_expr, const, symbol
from motes.trace.graph import is_affine, substitute, symbols
from motes.trace.helpers import lookup, wrap_angle
from motes.trace.inputs import UnsizedInputs, input_vector
from motes.trace.program import compile_program
from motes.trace.randomness import draw, refuse_randomness
from motes.trace.record import from_record, to_record
from motes.trace.rules import rule, rules_in

__all__ = [
    "Expr",
    "Key",
    "TracedArray",
    "UnsizedInputs",
    "apply",
    "apply_table",
    "as_expr",
    "call_traced",
    "compile_program",
    "const",
    "constants",
    "draw",
    "expressions",
    "from_record",
    "input_vector",
    "is_affine",
    "is_traced",
    "jacobian",
    "lookup",
    "refuse_randomness",
    "rule",
    "rules_in",
    "substitute",
    "symbol",
    "symbols",
    "to_record",
    "traced_array",
    "wrap_angle",
]
