"""Random programs with branches and loops agree with Python, in values and derivatives."""

import random

import mpmath
import numpy as np
import pytest

from motes import trace
from tracing_support import evaluate, keys, record

POINTS = np.random.default_rng(0).normal(size=(6, 2))
NAMES = ["a", "b", "c", "v[0]", "v[1]"]


class Writer:
    """Writes a program that ends, and whose values stay moderate."""

    def __init__(self, seed):
        self.rng, self.loops = random.Random(seed), 0

    def number(self, depth=2):
        if depth == 0:
            return self.rng.choice([*NAMES, f"{self.rng.uniform(-1, 1):.3f}"])
        p, q = self.number(depth - 1), self.number(depth - 1)
        forms = [
            *(f"({p} + {q}) / 2", f"({p} - {q}) * 0.7", f"m.sin({p} * {q} + 0.3)", p, q),
            *(f"max({p}, {q} + 0.11)", f"min({p}, {q} - 0.13)", f"helper({p}, {q})"),
            f"({p} if {self.test(0)} else {q})",
            # NaN where it is not taken.
            f"(m.log(0.1 + {p}) / 3 if {p} > 0.01 else {q})",
        ]
        return self.rng.choice(forms)

    def test(self, depth=1):
        p, q = self.rng.sample(NAMES, 2)
        edge = f"{self.rng.uniform(0.05, 0.5):.4f}"
        if depth == 0:
            return self.rng.choice(
                [f"{p} > {q} + {edge}", f"-{edge} < {p} <= 0.77", f"{p} < {edge}"]
            )
        first, second = self.test(0), self.test(0)
        return self.rng.choice([first, f"{first} and {second}", f"not {first} or {second}"])

    def block(self, depth, in_loop):
        lines = [line for _ in range(self.rng.randint(1, 3)) for line in self.step(depth, in_loop)]
        return [f" {line}" for line in lines]

    def step(self, depth, in_loop):
        kind = self.rng.choice(["set", "set", "leave", *["if", "if", "for", "while"] * bool(depth)])
        if kind == "set":
            return [f"{self.rng.choice(NAMES)} = {self.number()}"]
        if kind == "leave":
            way = self.rng.choice(
                [f"return [{self.number(1)}, c]", *["break", "continue"] * in_loop]
            )
            return [f"if {self.test(0)} and {self.test(0)}: {way}"]
        if kind == "if":
            heads = [f"if {self.test()}:", f"elif {self.test()}:", "else:"]
            chosen = [heads[0], *(head for head in heads[1:] if self.rng.random() < 0.5)]
            return [line for head in chosen for line in (head, *self.block(depth - 1, in_loop))]
        self.loops += 1
        count, name = f"n{self.loops}", self.rng.choice(NAMES)
        if kind == "for":
            end = self.rng.choice(["2", f"int(2.3 + 2 * m.sin({name}))"])
            head = [f"for {count} in range({end}):", f" {name} += 0.0731 * {count}"]
        else:
            head = [f"{count} = 0", f"while {count} < 4 and ({self.test()}):", f" {count} += 1"]
        otherwise = ["else:", *self.block(0, in_loop)] if self.rng.random() < 0.2 else []
        return [*head, *self.block(depth - 1, True), *otherwise]

    def program(self):
        body = [line for _ in range(2) for line in self.block(3, False)]
        lines = ["def helper(p, q):", " if p > q + 0.17: return p * q / 3", " return q - 0.1"]
        lines += ["def function(x):", " a, b, c = x[0], x[1], 0.3", " v = make([x[0] * x[1], 0.2])"]
        return "\n".join([*lines, *body, " return [a + b * c, v[0] - v[1]]", ""])


@pytest.mark.parametrize("seed", range(8))
def test_random_program(seed, tmp_path):
    text, path = Writer(seed).program(), tmp_path / "program.py"
    path.write_text(text)
    plain, exact = {"m": np, "make": np.array}, {"m": mpmath, "make": list}
    for namespace in (plain, exact):
        exec(compile(text, str(path), "exec"), namespace)
    values = record(plain["function"], 2)
    first = trace.jacobian(values, keys(2))
    second = trace.jacobian(first[:, 0], keys(2)[1:])
    found = evaluate([*values, *first.T.flat, *second.flat], POINTS)

    with mpmath.workdps(60):
        h = mpmath.mpf(10) ** -15

        def at(point, *steps):
            return np.array(
                exact["function"]([p + s * h for p, s in zip(point, steps, strict=True)])
            )

        for point, got in zip(POINTS.tolist(), found, strict=True):
            here, right, up = at(point, 0, 0), at(point, 1, 0), at(point, 0, 1)
            mixed = (at(point, 1, 1) - right - up + here) / h / h
            expected = np.r_[here, (right - here) / h, (up - here) / h, mixed].astype(float)
            np.testing.assert_allclose(got, expected, 1e-8, 1e-9, err_msg=text)
