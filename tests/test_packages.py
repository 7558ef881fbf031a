"""The packages keep to each other's public names, and their imports run one way."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import motes

ROOT = Path(motes.__file__).parent
TREES = {path.relative_to(ROOT): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}
#: What a base class asks of its subclasses in any package, and Python's own such names.
SHARED = {
    "_to_record",
    "_from_record",
    "_attributes",
    "_replace",
    "_asdict",
    "_fields",
    "_make",
    "_getframe",
}
#: What scipy's interpolators keep in no public attribute. The tests of their rules pin these.
SHARED |= {
    "_eval_args",
    "_extrapolate",
    "_fill_value_above",
    "_fill_value_below",
    "_kind",
    "_spline",
}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in SHARED


def foreign_reads(trees):
    """Private attributes of other objects that the reader's own package defines nowhere."""
    defined, read = defaultdict(set), []
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                defined[path.parts[0]].add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[path.parts[0]].add(node.id)
            elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__slots__":
                defined[path.parts[0]].update(ast.literal_eval(node.value))
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                is_own = ast.unparse(node.value) in ("self", "cls", "super()")
                if is_own and isinstance(node.ctx, ast.Store):
                    defined[path.parts[0]].add(node.attr)
                elif not is_own:
                    read.append((path, node.attr))
    return sorted({f"{path}: {name}" for path, name in read if name not in defined[path.parts[0]]})


def test_no_package_reads_anothers_private_attributes():
    assert foreign_reads(TREES) == []
    assert foreign_reads({Path("a/b.py"): ast.parse("model._laws")}) == ["a/b.py: _laws"]


def test_the_tracers_modules_import_each_other_in_no_circle():
    imports = {
        path.stem: {
            node.module.removeprefix("motes.trace.")
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("motes.trace.")
        }
        for path, tree in TREES.items()
        if path.parent.name == "trace"
    }
    assert len(list(TopologicalSorter(imports).static_order())) >= len(imports) > 10
