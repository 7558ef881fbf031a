"""Exact derivatives, as expressions, by forward or by reverse accumulation."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from motes.errors import TraceError
from motes.trace.array import Exprs, pack
from motes.trace.expr import ONE, ZERO, Expr, Key, apply, symbol, typed
from motes.trace.gamma import beta_density, by_shape, digamma, gamma_density
from motes.trace.graph import Body, roots, walk, wanted_results
from motes.trace.guards import Gradient, Guards
from motes.trace.operations import COMPARISONS, TABLE_ARITY
from motes.trace.scalars import exp, log, product, select, total

_STEPWISE = {*COMPARISONS, *TABLE_ARITY, "sign", "floor", "ceil", "trunc", "rint", "floordiv"}
_STEPWISE.add("scramble")
_ERF_SLOPE = 2 / math.sqrt(math.pi)


def _or_one(a: Expr) -> Expr:
    return select(a == 0, ONE, a)


def _over_square(a: Expr, b: Expr, numerator: Expr) -> Any:
    radius = apply("hypot", a, b)
    return numerator / radius / radius


def _power_slope(result: Expr, a: Expr, b: Expr) -> Any:
    lowered = b - 1 if b.op == "const" else select((a == 0) & (b == 0), ZERO, b - 1)
    return b * a**lowered


# For each operand, the partial derivative from the result and the operands.
_PARTIALS: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (lambda r, a, b: ONE, lambda r, a, b: ONE),
    "sub": (lambda r, a, b: ONE, lambda r, a, b: -ONE),
    "mul": (lambda r, a, b: b, lambda r, a, b: a),
    "div": (lambda r, a, b: 1 / b, lambda r, a, b: -r / b),
    "neg": (lambda r, a: -ONE,),
    "abs": (lambda r, a: apply("sign", a),),
    "copysign": (
        lambda r, a, b: apply("sign", a) * apply("copysign", ONE, b),
        lambda r, a, b: ZERO,
    ),
    "mod": (lambda r, a, b: ONE, lambda r, a, b: -(a // b)),
    "fmod": (lambda r, a, b: ONE, lambda r, a, b: apply("rint", (r - a) / b)),
    "wrap": (lambda r, a: ONE,),
    "cbrt": (lambda r, a: 1 / (3 * r * r),),
    # At the origin the slope is taken as 0, like that of abs.
    "hypot": (lambda r, a, b: a / _or_one(r), lambda r, a, b: b / _or_one(r)),
    "pow": (_power_slope, lambda r, a, b: r * log(_or_one(a))),
    "exp": (lambda r, a: r,),
    "expm1": (lambda r, a: exp(a),),
    "log": (lambda r, a: 1 / a,),
    "log1p": (lambda r, a: 1 / (1 + a),),
    "sin": (lambda r, a: apply("cos", a),),
    "cos": (lambda r, a: -apply("sin", a),),
    "tan": (lambda r, a: 1 + r * r,),
    "asin": (lambda r, a: 1 / ((1 - a) * (1 + a)) ** 0.5,),
    "acos": (lambda r, a: -1 / ((1 - a) * (1 + a)) ** 0.5,),
    "atan": (lambda r, a: 1 / (1 + a * a),),
    "atan2": (lambda r, a, b: _over_square(a, b, b), lambda r, a, b: _over_square(a, b, -a)),
    "sinh": (lambda r, a: apply("cosh", a),),
    "cosh": (lambda r, a: apply("sinh", a),),
    "tanh": (lambda r, a: (1 - r) * (1 + r),),
    "asinh": (lambda r, a: 1 / apply("hypot", a, ONE),),
    "acosh": (lambda r, a: 1 / ((a - 1) * (a + 1)) ** 0.5,),
    "atanh": (lambda r, a: 1 / ((1 - a) * (1 + a)),),
    "erf": (lambda r, a: _ERF_SLOPE * exp(-(a * a)),),
    "erfc": (lambda r, a: -_ERF_SLOPE * exp(-(a * a)),),
    "lgamma": (lambda r, a: digamma(a),),
    "gammainc": (by_shape, lambda r, a, x: gamma_density(a, x)),
    "gammaincc": (by_shape, lambda r, a, x: -gamma_density(a, x)),
    "betainc": (by_shape, by_shape, lambda r, a, b, x: beta_density(a, b, x)),
}


def jacobian(exprs: Any, keys: Iterable[Key]) -> Exprs:
    """The derivative of each expression by each symbol: an object array (len(exprs), len(keys)).

    An expression that does not depend on a symbol gets the constant 0. Steps and tables have
    derivative 0, and a choice has that of the branch taken, unless that is a mere guard (see
    `guards`). Apply it twice for second derivatives.
    """
    outputs, unknowns = roots(exprs), list(keys)
    seeds = {key: {key: ONE} for key in unknowns}
    gradients = _forward(
        outputs, seeds, Guards(unknowns, _smooth_nodes, partial(_forward, seeds=seeds))
    )
    entries = [gradient.get(key, ZERO) for gradient in gradients for key in unknowns]
    return pack(entries, (len(outputs), len(unknowns)))


def pull_back(outputs: list[Expr], adjoints: list[Expr], keys: list[Key]) -> list[Expr]:
    """`adjoints @ jacobian(outputs, keys)`, at a cost that does not grow with the keys."""
    nodes, wanted = _smooth_nodes(outputs), set(keys)
    if any(node.op == "loop" for node in nodes):
        slopes = _forward(outputs, {key: {key: ONE} for key in keys})
        pairs = list(zip(adjoints, slopes, strict=True))
        return [total(product((a, it[key])) for a, it in pairs if key in it) for key in keys]
    live: set[int] = set()
    for node in nodes:
        if (
            node.value in wanted
            if node.op == "symbol"
            else node.op not in _STEPWISE
            and any(id(arg) in live for arg in node.args[node.op == "select" :])
        ):
            live.add(id(node))
    terms: dict[int, list[Expr]] = {}
    for node, adjoint in zip(outputs, adjoints, strict=True):
        terms.setdefault(id(node), []).append(adjoint)
    # Below anything but sums and products, 0 may meet infinity, or the NaN of a branch not taken.
    risky: set[int] = set()
    found: dict[Key, list[Expr]] = {key: [] for key in keys}
    for node in reversed(nodes):
        if id(node) not in live or id(node) not in terms:
            continue
        adjoint = total(terms.pop(id(node)))
        if node.op == "symbol":
            found[node.value].append(adjoint)
            continue
        if is_risky := id(node) in risky or node.op not in ("add", "sub", "mul", "neg"):
            risky.update(map(id, node.args))
        seeds = [{("arg", i): ONE} if id(arg) in live else {} for i, arg in enumerate(node.args)]
        for (_, i), slope in _chain(node, seeds).items():
            term = product((slope, adjoint))
            if is_risky and slope.op != "const":
                term = select((adjoint == 0) | (slope == 0), ZERO, term)
            terms.setdefault(id(node.args[i]), []).append(term)
    return [total(found[key]) for key in keys]


def directional(exprs: list[Expr], direction: dict[Key, Expr]) -> list[Expr]:
    """How fast each expression changes as the symbols move at the given rates."""
    along = ("along", 0)
    seeds = {key: {along: rate} for key, rate in direction.items()}
    return [gradient.get(along, ZERO) for gradient in _forward(exprs, seeds)]


def _forward(
    outputs: list[Expr], seeds: dict[Key, Gradient], guards: Guards | None = None
) -> list[Gradient]:
    """The outputs' gradients, given those of the symbols."""
    nodes = _smooth_nodes(outputs)
    wanted = wanted_results(nodes)
    gradients: dict[int, Gradient] = {}
    loops: dict[int, dict[int, Gradient]] = {}
    if guards:
        guards.find(nodes)
    for node in nodes:
        inner = [gradients.get(id(arg), {}) for arg in node.args]
        if node.op == "symbol":
            gradient = seeds.get(node.value, {})
        elif node.op == "loop":
            loops[id(node)] = _through_loop(node, inner, wanted[id(node)]) if any(inner) else {}
            continue
        elif node.op == "result":
            gradient = loops[id(node.args[0])].get(node.value, {})
        elif any(inner) and node.op not in _STEPWISE:
            gradient = _chain(node, guards.fill(node, inner) if guards else inner)
        else:
            continue
        gradients[id(node)] = {k: d for k, d in gradient.items() if d.op != "const" or d.value}
    return [gradients.get(id(node), {}) for node in outputs]


def _through_loop(loop: Expr, inner: list[Gradient], wanted: set[int]) -> dict[int, Gradient]:
    """The gradients of a loop's variables, from a second loop that carries them along."""
    body: Body = loop.value
    live, starts = body.feeding(wanted, _smooth_nodes), list(loop.args)
    tangents: list[Gradient] = [{} for _ in starts]
    found = dict(enumerate(inner))
    # A derivative spreads from one variable to another with each turn, until none is new.
    while new := [(j, key) for j in found for key in found[j] if key not in tangents[j]]:
        for j, key in new:
            tangents[j][key] = symbol("input", len(starts))
            starts.append(inner[j].get(key, ZERO))
        seeds = {("input", j): tangent for j, tangent in enumerate(tangents)}
        found = dict(zip(live, _forward([body.updates[j] for j in live], seeds), strict=True))
    updates = {d.value[1]: found[j].get(key, ZERO) for j in live for key, d in tangents[j].items()}
    wider = Expr("loop", tuple(starts), Body(body.updates | updates, body.limit))
    return {
        j: {key: Expr("result", (wider,), d.value[1]) for key, d in tangents[j].items()}
        for j in wanted
    }


def _smooth_nodes(outputs: list[Expr]) -> list[Expr]:
    """The nodes whose derivatives matter: not those that only feed a step or a condition."""
    order = walk(outputs)
    needed = set(map(id, outputs))
    for node in reversed(order):
        if id(node) in needed and node.op not in _STEPWISE:
            needed.update(map(id, node.args[node.op == "select" :]))
    return [node for node in order if id(node) in needed]


def _chain(node: Expr, inner: list[Gradient]) -> Gradient:
    args = [typed(arg, False) for arg in node.args]
    if node.op in ("select", "min", "max"):
        a, b = args[-2:]
        first = args[0] if node.op == "select" else a <= b if node.op == "min" else a >= b
        left, right = inner[-2:]
        return {
            key: select(first, left.get(key, ZERO), right.get(key, ZERO)) for key in left | right
        }
    if node.op == "sqrt":
        # 0 / 0 is taken as 0, so that the drag v |v| has a derivative at rest.
        twice, at_zero = 2 * node, node == 0
        return {key: d / select(at_zero & (d == 0), ONE, twice) for key, d in inner[0].items()}
    if node.op not in _PARTIALS:
        what = f"a random {node.op}"
        raise TraceError(
            f"no derivative is available for {what.replace('_', ' ')} whose argument depends on "
            "the state or the noise\nMend: use a filter that needs no derivatives, such as "
            "ParticleFilter"
        )
    result: Gradient = {}
    for rule, gradient in zip(_PARTIALS[node.op], inner, strict=True):
        if gradient:
            slope = rule(typed(node, False), *args)
            terms = gradient if slope is ONE else {k: _scale(slope, d) for k, d in gradient.items()}
            sums = {key: total((result[key], terms[key])) for key in result.keys() & terms.keys()}
            result |= terms | sums
    return result


def _scale(slope: Expr, d: Expr) -> Expr:
    """slope * d, where a branch on which d is 0 stays 0 even if the slope is infinite there."""
    if d.op == "select" and slope.op != "const" and any(a.constant == 0 for a in d.args[1:]):
        return select(d.args[0], *(product((slope, a)) for a in d.args[1:]))
    return product((slope, d))
