"""Pickles written by released versions open whole."""

import importlib
import json
import pickle

import pytest

from fixtures.write_pickles import FOLDER, SUBJECTS


def assert_holds(found, expected, place="the object"):
    """A later version may have added fields."""
    if isinstance(expected, dict):
        for name, item in expected.items():
            assert name in found, f"{place} lost {name}"
            assert_holds(found[name], item, f"{place}.{name}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), place
        for index, item in enumerate(expected):
            assert_holds(found[index], item, f"{place}[{index}]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-12, nan_ok=True), place
    else:
        assert found == expected, place


@pytest.mark.filterwarnings("ignore::motes.MotesWarning")
@pytest.mark.parametrize("name", SUBJECTS)
def test_a_pickle_gives_what_it_gave(name):
    path = FOLDER / f"{name}.pickle"
    assert path.exists(), "run tests/fixtures/write_pickles.py"
    subject, read = pickle.loads(path.read_bytes()), SUBJECTS[name][1]
    assert_holds(read(subject), json.loads(path.with_suffix(".json").read_text()))


def test_every_released_import_path_leads_somewhere():
    """Those of the public names, and of all else that a released pickle may name."""
    for line in (FOLDER.parent / "import_paths.txt").read_text().splitlines():
        module, name = line.split()
        assert hasattr(importlib.import_module(module), name), line
