"""Record a plain numpy function of one state as a graph of scalar operations. Internal.

`call_traced` runs the function on symbols. The expressions that come out can be differentiated,
tested for linearity, saved, and compiled into a native program.
"""

from motes.trace import dispatch, indexing, results, scipy_rules  # noqa: F401 (they register)
from motes.trace.array import TracedArray, constants, expressions, is_traced, traced_array
from motes.trace.call import call_traced, one_model
from motes.trace.context import approximate
from motes.trace.derivatives import jacobian
from motes.trace.expr import Expr, Key, apply, apply_table, as_expr, const, symbol
from motes.trace.graph import is_affine, reached_faults, substitute, symbols
from motes.trace.helpers import lookup, wrap_angle
from motes.trace.inputs import UnsizedInputs, input_vector
from motes.trace.loops import while_loop
from motes.trace.paths import require
from motes.trace.program import compile_program
from motes.trace.randomness import Drawing, draw, drawn_from, refuse_randomness, uniforms_in_loop
from motes.trace.record import from_record, to_record
from motes.trace.rules import rule, rules_in

__all__ = [
    "Drawing",
    "Expr",
    "Key",
    "TracedArray",
    "UnsizedInputs",
    "apply",
    "apply_table",
    "approximate",
    "as_expr",
    "call_traced",
    "compile_program",
    "const",
    "constants",
    "draw",
    "drawn_from",
    "expressions",
    "from_record",
    "input_vector",
    "is_affine",
    "is_traced",
    "jacobian",
    "lookup",
    "one_model",
    "reached_faults",
    "refuse_randomness",
    "require",
    "rule",
    "rules_in",
    "substitute",
    "symbol",
    "symbols",
    "to_record",
    "traced_array",
    "uniforms_in_loop",
    "while_loop",
    "wrap_angle",
]
