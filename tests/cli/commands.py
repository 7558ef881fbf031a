"""Running the `motes` command in this process."""

import csv
import io
import sys
import warnings
from types import SimpleNamespace
from unittest import mock

import numpy as np

from motes.cli import main

UNIT = """
import motes
print("a model file may print")
model = motes.LinearModel(F=1, H=1, Q=1, R=1, x0=0, P0=1)
"""


def motes_command(*arguments, stdin=b""):
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    given = io.TextIOWrapper(io.BufferedReader(io.BytesIO(stdin)))
    argv = ["motes", *map(str, arguments)]
    with (
        mock.patch.multiple(sys, argv=argv, stdin=given, stdout=out, stderr=err, path=[*sys.path]),
        warnings.catch_warnings(action="always"),
    ):
        try:
            main()
        except SystemExit as ending:
            code = ending.code
    out.flush()
    said = err.getvalue() + (code if isinstance(code, str) else "")
    return SimpleNamespace(ok=not code, out=out.buffer.getvalue().decode(), err=said)


def output(*arguments, **options):
    done = motes_command(*arguments, **options)
    assert done.ok, done.err
    return done.out


def failure(*arguments, **options):
    done = motes_command(*arguments, **options)
    assert not done.ok and "error: " in done.err and "MOTES_TRACEBACK" not in done.err
    return done.err.rpartition("error: ")[2]


def columns(text):
    header, *rows = csv.reader(io.StringIO(text))
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))


def numbers(cells):
    return np.array([float(text or "nan") for text in cells])


def write(path, text):
    path.write_text(text, "utf-8")
    return path


def walk_file(path, name="flow", rows=60):
    """A random walk in noise, by day."""
    rng = np.random.default_rng(5)
    y = 50 + np.cumsum(rng.normal(0, 1, rows)) + rng.normal(0, 2, rows)
    days = np.datetime64("2024-01-01") + np.arange(rows)
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("day", name), *zip(days, y.tolist(), strict=True)])
    return y
