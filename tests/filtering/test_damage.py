"""Whatever is done to a checkpoint, loading gives a sound filter or a ValueError."""

import copy
import json
import os
import random
import tracemalloc
import warnings
import zipfile

import numpy as np
import pytest

import motes
from fixtures.write_checkpoints import begun, continuation, curve, saved_classes
from motes.filtering import checkpoint

SEVERAL = ["ParticleFilter", "KalmanFilter", "SelfOrganizingFilter"]
ODD = [None, True, -1, 0, 1, 2, 7, 10**6, 10**9, 2**63, 10**30, 0.5, -1e308, "", "x", [], [[]], {}]
ODD += [{"$float": "nan"}, {"$float": "inf"}, [10**9], [0, 2**40], [-1], {"$class": "Law"}]
ODD_NUMBERS = [np.nan, np.inf, -np.inf, -1.0, 0.0, 1e308, 2.0**31, 5e-324]


def parts(path):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    return json.loads(members.pop("manifest.json")), members


def rezip(path, manifest, members, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        text = manifest if isinstance(manifest, str) else json.dumps(manifest)
        for name, content in {"manifest.json": text, **members}.items():
            archive.writestr(name, content)


def forge(path, manifest, members):
    """With a digest that fits, so that the checks behind it are reached."""
    rezip(path, manifest | {"sha256": checkpoint._digest(manifest["content"], members)}, members)


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def mutate(manifest, members, rng):
    """Change one thing, and say which."""
    spots = list(places(manifest["content"]))
    if rng.random() < 0.3:
        spec = rng.choice([h for h, key in spots if key == "$array" and members[h[key]]])
        array = np.frombuffer(members[spec["$array"]], spec["dtype"]).copy()
        if rng.random() < 0.3:
            array = array.reshape(spec["shape"] or [1])
            array = rng.choice([array[:-1], array[:0], np.concatenate([array, array]), array.T])
            spec["shape"] = list(array.shape)
        else:
            numbers = ODD_NUMBERS if array.dtype.kind == "f" else [0, 1, 9, 255, 2**31 - 1]
            array[rng.randrange(len(array))] = np.array(rng.choice(numbers)).astype(array.dtype)
        members[spec["$array"]] = array.tobytes()
        return spec, array
    # A model's graphs have most of the places, and a filter's own record most of the sizes.
    if rng.random() < 0.5:
        record = manifest["content"]["record"]
        holders = [record, *(part for part in record.values() if isinstance(part, dict))]
        spots = [(holder, key) for holder in holders for key in holder]
    holder, key = rng.choice(spots)
    if rng.random() < 0.1:
        del holder[key]
        return key, "deleted"
    other, other_key = rng.choice(spots)
    holder[key] = copy.deepcopy(rng.choice(ODD) if rng.random() < 0.85 else other[other_key])
    return key, holder[key]


def outcome(path):
    """A forged file may be a sound filter with other numbers, which must then behave as one."""
    with warnings.catch_warnings(action="ignore"):
        try:
            subject = motes.load(path, memory_limit=2**25)
        except ValueError as error:
            assert str(path) in str(error) and "internal error" not in str(error)
            return "refused"
        try:
            found = continuation(subject)
        except (ValueError, TypeError, motes.FilterError):
            return "stopped"
    assert not any(np.isnan(values).any() for values in found.values())
    return "ran"


@pytest.fixture
def saved(tmp_path):
    def save(name="ParticleFilter"):
        begun(name).save(path := tmp_path / "filter.motes")
        return path

    return save


@pytest.mark.parametrize("name", SEVERAL)
def test_a_truncated_file_is_refused(saved, name):
    content = (path := saved(name)).read_bytes()
    size = len(content)
    for length in [0, 1, size - 1, size - 22, *random.Random(1).sample(range(size), 100)]:
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="damaged"):
            motes.load(path)


@pytest.mark.parametrize("name", SEVERAL)
def test_a_flipped_bit_is_refused_or_changes_nothing(saved, name):
    content = (path := saved(name)).read_bytes()
    again, refused = path.with_name("again.motes"), 0
    for bit in random.Random(2).sample(range(8 * len(content)), 200):
        flipped = bytearray(content)
        flipped[bit // 8] ^= 1 << bit % 8
        path.write_bytes(flipped)
        try:
            subject = motes.load(path)
        except ValueError:
            refused += 1
        else:
            # The bit was in a field of the zip format that is not read, such as a date.
            subject.save(again)
            assert again.read_bytes() == content
    assert refused > 100


@pytest.mark.parametrize("name", SEVERAL)
def test_an_edit_in_a_valid_zip_is_refused(saved, name):
    original, rng = parts(path := saved(name)), random.Random(3)
    for _ in range(40):
        manifest, members = copy.deepcopy(original)
        mutate(manifest, members, rng)
        if json.dumps(manifest) != json.dumps(original[0]) or members != original[1]:
            rezip(path, manifest, members)
            with pytest.raises(ValueError, match="changed since it was saved"):
                motes.load(path)


@pytest.mark.parametrize("name", saved_classes())
def test_a_forged_file_is_refused_or_is_a_sound_filter(saved, name):
    original, rng, seen = parts(path := saved(name)), random.Random(4), set()
    for _ in range(int(os.environ.get("MOTES_FORGERIES", 80))):
        manifest, members = copy.deepcopy(original)
        change = mutate(manifest, members, rng)
        forge(path, manifest, members)
        try:
            seen.add(outcome(path))
        except Exception as error:
            error.add_note(f"after the change {change}")
            raise
    assert {"refused", "ran"} <= seen


def settings(manifest):
    return manifest["content"]["record"]["settings"]


def many_particles(manifest, members):
    settings(manifest)["n_particles"] = 50_000_000


def many_inputs(manifest, members):
    settings(manifest)["model"]["record"]["n_inputs"] = 2**20


def one_member_many_times(manifest, members):
    members["large"] = bytes(2**20)
    manifest["content"]["record"]["state"]["more"] = [
        {"$array": "large", "dtype": "|u1", "shape": [2**20]}
    ] * 1000


def a_long_empty_array(manifest, members):
    members["empty"] = b""
    manifest["content"]["record"]["row"] = {"$array": "empty", "dtype": "<f8", "shape": [2**40, 0]}


def a_long_empty_parameter(manifest, members):
    law = settings(manifest)["model"]["record"]["laws"][0]["record"]
    law["distribution"]["record"]["shapes"]["mean"] = [2**31, 0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (many_particles, "memory_limit.*n_particles=50,000,000"),
        (many_inputs, "memory_limit.*n_inputs"),
        (one_member_many_times, "used twice"),
        (a_long_empty_array, "length must be at most"),
        (a_long_empty_parameter, "length of mean must be at most"),
    ],
)
def test_sizes_in_a_file_cannot_ask_for_much_memory(saved, change, cause):
    manifest, members = parts(path := saved())
    change(manifest, members)
    forge(path, manifest, members)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            motes.load(path)
        assert tracemalloc.get_traced_memory()[1] < 10 * 2**20
    finally:
        tracemalloc.stop()


def test_the_memory_limit_is_the_callers_to_set(tmp_path):
    motes.ParticleFilter(curve(), 100_000).save(path := tmp_path / "unstarted.motes")
    with pytest.raises(ValueError, match="memory_limit=1,000,000"):
        motes.load(path, memory_limit=10**6)
    assert motes.load(path, memory_limit=10**7).n_particles == 100_000
    # The limit ends with the load.
    assert motes.ParticleFilter(curve(), 10**6).n_particles == 10**6


def test_compressed_overlapping_and_deep_files_are_refused(saved):
    manifest, members = parts(path := saved())
    rezip(path, manifest, members, zipfile.ZIP_DEFLATED)
    with pytest.raises(ValueError, match="compressed"):
        motes.load(path)
    rezip(path, manifest, members | {"large": bytes(10**5)})
    with zipfile.ZipFile(path, "a") as archive:
        for index in range(100):
            alias = copy.copy(archive.getinfo("large"))
            alias.filename = f"alias{index}"
            archive.filelist.append(alias)
        archive.writestr("last", b"")
    with pytest.raises(ValueError, match="larger than the file"):
        motes.load(path)
    rezip(path, "[" * 100_000, {})
    with pytest.raises(ValueError, match="damaged"):
        motes.load(path)


def test_a_file_that_holds_no_filter_is_refused(saved):
    manifest, members = parts(path := saved())
    for content in (settings(manifest)["model"], 3, None):
        forge(path, manifest | {"content": content}, members)
        with pytest.raises(ValueError, match="holds no filter"):
            motes.load(path)


@pytest.mark.parametrize("version", [2, 10**6])
def test_a_newer_version_is_refused_before_anything_else_is_read(tmp_path, version):
    rezip(path := tmp_path / "new.motes", {"format": "motes checkpoint", "version": version}, {})
    with pytest.raises(ValueError, match=f"version {version}, which is newer.*upgrade motes"):
        motes.load(path)


@pytest.mark.parametrize("version", [0, -1, True, "1", None, 0.5])
def test_a_version_that_never_was_is_damage(saved, version):
    manifest, members = parts(path := saved())
    rezip(path, manifest | {"version": version}, members)
    with pytest.raises(ValueError, match="damaged: its version"):
        motes.load(path)
