"""A save that fails leaves the earlier file as it was."""

import os
import stat
import subprocess
import sys
import zipfile

import pytest

import motes
from fixtures.write_checkpoints import begun, continuation

KILLED_MIDWAY = """
import os, sys, zipfile, motes
tracker = motes.load(sys.argv[1])
tracker.step(1.0)
zipfile.ZipFile.close = lambda archive: (archive.fp.flush(), os._exit(9))
tracker.save(sys.argv[1])
"""


@pytest.fixture
def earlier(tmp_path):
    begun("KalmanFilter").save(path := tmp_path / "filter.motes")
    return path


@pytest.mark.parametrize("failure", [OSError("no space left"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", [(zipfile.ZipFile, "writestr"), (os, "fsync")])
def test_a_failed_save_leaves_the_earlier_file_and_no_other(earlier, monkeypatch, step, failure):
    def fail(*_):
        raise failure

    content = earlier.read_bytes()
    monkeypatch.setattr(*step, fail)
    with pytest.raises(type(failure)):
        begun("ParticleFilter").save(earlier)
    assert earlier.read_bytes() == content
    assert list(earlier.parent.iterdir()) == [earlier]


def test_a_process_that_dies_while_saving_leaves_the_earlier_file(earlier):
    content = earlier.read_bytes()
    assert subprocess.run([sys.executable, "-c", KILLED_MIDWAY, earlier]).returncode == 9
    assert earlier.read_bytes() == content


def test_a_save_keeps_links_and_permissions(earlier):
    earlier.chmod(0o600)
    (link := earlier.with_name("latest.motes")).symlink_to(earlier)
    tracker = begun("ParticleFilter")
    tracker.save(link)
    assert link.is_symlink() and stat.S_IMODE(earlier.stat().st_mode) == 0o600
    assert continuation(motes.load(earlier)) == continuation(tracker)


def test_a_place_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        begun("KalmanFilter").save(tmp_path / "absent" / "filter.motes")
    with pytest.raises(IsADirectoryError):
        begun("KalmanFilter").save(tmp_path)
