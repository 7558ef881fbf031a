"""Files saved by earlier versions go on as they did."""

import json

import numpy as np
import pytest

import motes
from fixtures.write_checkpoints import FOLDER, continuation, saved_classes


def test_every_exported_filter_has_a_saved_file():
    exported = [getattr(motes, name) for name in motes.__all__]
    filters = {k.__name__ for k in exported if isinstance(k, type) and issubclass(k, motes.Filter)}
    needed = filters - {"Filter"} | saved_classes().keys()
    lacking = needed - {path.stem for path in FOLDER.glob("*.motes")}
    assert not lacking, "run tests/fixtures/write_checkpoints.py"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.motes")), ids=lambda path: path.stem)
def test_a_saved_file_goes_on_as_recorded(path):
    subject = motes.load(path)
    assert type(subject).__name__ == path.stem
    expected, found = json.loads(path.with_suffix(".json").read_text()), continuation(subject)
    assert found.keys() == expected.keys()
    for name, values in found.items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-9, atol=1e-12)
