"""A program written against 0.1.0 (668ca67), 0.2.0 (9989bf9) or 0.3.0 keeps working. See `release/record.py`."""

import json
import pkgutil
import re
import subprocess
import sys

import pytest
from release import record

RELEASES = {path.parent.name: json.loads(path.read_text("utf-8")) for path in record.INTERFACES}
CLASSES = sorted({path for release in RELEASES.values() for path in release["result classes"]})
OWNERS = sorted({(version, name.split(".")[0]) for version, release in RELEASES.items() for name in release["members"]})
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")


def keeps_in_order(released, current):
    return [item for item in current if item in released] == released


def split_parameters(text):
    """Those that can be given by position, and those that need their keyword."""
    items = text.split(", ") if text else []
    star = items.index("*") if "*" in items else len(items)
    return items[:star], items[star + 1 :]


def accepts_released_calls(released, current):
    (old_positional, old_keywords), (positional, keywords) = split_parameters(released), split_parameters(current)
    added = [item for item in positional + keywords if item not in old_positional + old_keywords]
    return (
        positional[: len(old_positional)] == old_positional
        and keeps_in_order(old_keywords, keywords)
        and all("=" in item for item in added)
    )


@pytest.mark.parametrize(
    ("current", "accepted"),
    [
        ("y, x=1, *, a=2, b=3", True),
        ("y, x=1, z=0, *, a=2, new=None, b=3", True),
        ("y, z=0, x=1, *, a=2, b=3", False),
        ("y, x=1, *, a=2, b=3, required", False),
        ("y, x=1, *, a=2, b=4", False),
        ("y, x=1, *, b=3, a=2", False),
        ("y, *, x=1, a=2, b=3", False),
        ("y, /, x=1, *, a=2, b=3", False),
        ("y, x=1, *, a=2", False),
    ],
)
def test_a_signature_may_only_gain_parameters_with_defaults(current, accepted):
    assert accepts_released_calls("y, x=1, *, a=2, b=3", current) == accepted


@pytest.mark.parametrize("path", CLASSES)
def test_a_result_class_keeps_its_name_and_import_path(path):
    assert pkgutil.resolve_name(path) is type(record.subjects()[path.rpartition(".")[2]])


def test_released_import_statements_work_in_a_new_process():
    lines = ["from {} import {}".format(*path.rsplit(".", 1)) for path in CLASSES]
    lines += ["import hdinfer.design.genotypes as old", "import hdinfer", "assert old.Genotypes is Genotypes"]
    lines += ["assert hdinfer.models.prediction.PredictionResults is PredictionResults"]
    done = subprocess.run([sys.executable, "-c", "\n".join(lines)], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(("version", "owner"), OWNERS)
def test_members_keep_their_signatures_types_and_columns(version, owner):
    subject = record.subjects()[owner]
    for member, released in RELEASES[version]["members"].items():
        label, name = member.split(".")
        if label != owner:
            continue
        assert name in record.public_names(subject), member
        current = record.describe(subject, name)
        assert current.get("type") == released.get("type"), member
        parameters = released.get("parameters")
        if name == "findings":  # Its default is now the fit's seed, which is still 0 unless one was given.
            parameters = parameters.replace("rng=0", "rng=None")
        assert accepts_released_calls(parameters, current.get("parameters")), member
        assert keeps_in_order(released.get("columns", []), current.get("columns", [])), member


@pytest.mark.parametrize("program", record.PROGRAMS, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_program_prints_what_the_release_printed(program):
    printed, released = record.output_of(program), program.with_suffix(".txt").read_text("utf-8")
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", released).split()
    numbers, expected = ([float(number) for number in NUMBER.findall(text)] for text in (printed, released))
    # No absolute tolerance, which would let a tiny p-value change freely.
    assert numbers == pytest.approx(expected, rel=1e-5, abs=0)
