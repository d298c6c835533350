"""Saving never spoils a file, and loading runs nothing and names what is wrong."""

import hashlib
import io
import json
import os
import pickle
import zipfile
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from storage.studies import fitted

import hdinfer as hd
from hdinfer.storage import archive
from hdinfer.storage.values import from_entries, to_entries


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


@cache
def saved(folder):
    fitted("code").save(folder / "whole")
    return (folder / "whole").read_bytes()


def loaded(folder, content):
    (folder / "tried").write_bytes(content)
    return hd.load(folder / "tried")


def repacked(folder, change, *, forged=False):
    """With some entries changed, and if `forged`, with checksums to match."""
    with zipfile.ZipFile(io.BytesIO(saved(folder))) as old:
        entries = {name: old.read(name) for name in old.namelist()}
    entries = {name: own for name, own in (entries | change(entries)).items() if own is not None}
    if forged:
        digests = {name: hashlib.sha256(own).hexdigest() for name, own in entries.items() if name != "hdinfer.json"}
        entries["hdinfer.json"] = json.dumps({"format": 1, "sha256": digests})
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new:
        for name, content in entries.items():
            new.writestr(name, content)
    return buffer.getvalue()


def replacing(entry, old, new):
    def change(entries):
        assert old in entries[entry]
        return {entry: entries[entry].replace(old, new)}

    return change


@settings(max_examples=40)
@given(st.floats(0, 1, exclude_max=True))
def test_a_truncated_file_is_refused(folder, share):
    with pytest.raises(ValueError, match="truncated"):
        loaded(folder, saved(folder)[: int(share * len(saved(folder)))])


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_a_changed_byte_is_refused_unless_it_meant_nothing(folder, seed):
    rng, content = np.random.default_rng(seed), bytearray(saved(folder))
    # Half of the changes fall on the zip's directory, at its end.
    content[-1 - rng.integers(len(content) if seed % 2 else 6000)] ^= int(rng.integers(1, 256))
    try:
        loaded(folder, content).save(folder / "again")
    except ValueError as refusal:
        assert any(cause in str(refusal) for cause in ("damaged", "altered", "too large", "not a saved result"))
    else:
        pd.testing.assert_frame_equal(hd.load(folder / "again").tidy(), fitted("code").tidy())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (replacing("result.json", b"Intercept", b"Intercepx"), "result.json was altered"),
        (lambda entries: {"arrays/3.npy": None}, "other entries"),
        (lambda entries: {"../run.py": "print()"}, "other entries"),
        (lambda entries: {"hdinfer.json": None}, "not a saved result"),
        (lambda entries: {"hdinfer.json": "[" * 10**5}, "altered|damaged"),
        (replacing("hdinfer.json", b'"format": 1', b'"format": 2'), "version 2, from a newer"),
        (replacing("hdinfer.json", b'"format": 1', b'"format": "1"'), "no valid format"),
        (lambda entries: {"arrays/3.npy": bytes(10**8)}, "too large"),
    ],
)
def test_the_cause_is_named(folder, change, message):
    with pytest.raises(ValueError, match=message):
        loaded(folder, repacked(folder, change))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def array_file(values, **header):
    np.save(buffer := io.BytesIO(), values)
    if header:
        np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return buffer.getvalue()


def test_nothing_in_a_forged_file_is_run(folder):
    sprung = folder / "sprung"
    changes = [
        lambda entries: {"arrays/3.npy": array_file(np.array([Trap(sprung)]))},
        lambda entries: {"arrays/3.npy": array_file(0, descr="<f8", fortran_order=False, shape=(10**13,))},
        replacing("result.json", b'"np.log"', b'"np.load"'),
        replacing("result.json", b'"np.log"', b'".to_pickle"'),
        replacing("result.json", b'{"column": "dose"}', b'{"value": 9}'),
        replacing("result.json", b'"generalized_linear"', b'"os:system"'),
        replacing("result.json", b'"Identity"', b'"__loader__"'),
        replacing("result.json", b'"$": "tuple"', b'"$": "eval"'),
    ]
    for change in changes:
        with pytest.raises(ValueError, match="holds no valid result"):
            loaded(folder, repacked(folder, change, forged=True))
    with pytest.raises(ValueError, match="never opens a pickle"):
        loaded(folder, pickle.dumps(Trap(sprung)))
    assert not sprung.exists()


@pytest.mark.parametrize("failure", [OSError("No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", [(zipfile.ZipFile, "writestr"), (os, "fsync"), (os, "replace")])
def test_a_failure_leaves_the_old_file_and_no_other(tmp_path, monkeypatch, step, failure):
    def fail(*arguments, **options):
        raise failure

    (path := tmp_path / "fit").write_bytes(b"old")
    monkeypatch.setattr(*step, fail)
    with pytest.raises(type(failure)):
        fitted("one_sample").save(path)
    assert [own.read_bytes() for own in tmp_path.iterdir()] == [b"old"]


def test_saving_keeps_a_files_permissions_and_links_and_gives_the_same_bytes(tmp_path, folder):
    (path := tmp_path / "fit").touch(mode=0o600)
    (tmp_path / "link").symlink_to(path)
    fitted("code").save(str(tmp_path / "link"))
    assert (path.stat().st_mode & 0o777, path.read_bytes()) == (0o600, saved(folder))
    for target, error in (
        (tmp_path, OSError),
        (f"{tmp_path}/new/", OSError),
        (tmp_path / "no" / "fit", FileNotFoundError),
        (3, TypeError),
    ):
        with pytest.raises(error, match="folder|must name a file"):
            fitted("code").save(target)


def test_what_packs_too_well_is_not_packed(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_FREE_BYTES", 0)
    archive.write_archive(tmp_path / "zeros", entries := {"zeros": bytes(10**6)})
    assert archive.read_archive(tmp_path / "zeros") == entries


LABELS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(allow_nan=False),
    st.text(),
    st.binary(),
    st.dates(),
    st.decimals(0, 9),
)


@given(
    st.recursive(LABELS, lambda own: st.lists(own) | st.tuples(own, own) | st.dictionaries(LABELS | st.just("$"), own))
)
def test_plain_values_come_back(value):
    assert repr(from_entries(to_entries({"value": value}))["value"]) == repr(value)


@pytest.mark.parametrize(
    "values",
    [
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series(["a", "a", "a", "a", "b"]),
        pd.Series(["a", None, "b"], dtype=str),
        pd.Series([("a", "b"), ("c",)]),
        pd.Series([np.inf, np.nan, -0.0], dtype=np.float32),
        pd.Series(pd.to_datetime(["2020-01-01", None])),
        pd.Series(pd.cut([1, 5], [0, 2, 9])),
        pd.Series(pd.period_range("2020", periods=2, freq="M")),
        pd.Series([], dtype=str),
    ],
    ids=str,
)
def test_tables_come_back_with_their_types(values):
    table = pd.DataFrame({"a": values, 3: values}).set_axis(pd.Index(values.array, name="own", tupleize_cols=False))
    for own in (table, table.set_index(3, append=True)):
        pd.testing.assert_frame_equal(from_entries(to_entries({"table": own}))["table"], own)
