"""Files of storage format 1 open in every release, with the numbers that their fits gave. Never write them again.

`python -m storage.test_format_1 NAME`, run in `tests`, adds the files of a new kind of fit.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from storage.studies import PLACES, fitted, new_rows

import hdinfer as hd

FOLDER = Path(__file__).parent / "format_1"
NAMES = sorted(path.stem for path in FOLDER.glob("*.hdinfer"))
GENETIC = ("kinship", "pairs", "cross_validated")

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def figures(res, name):
    """Of what a user reads, at least one member from each part of a file."""
    rows = pd.read_csv(FOLDER / "new_rows.csv", index_col=0)
    new = {"exog": rows.drop(columns=PLACES.index)}
    if name in GENETIC:
        new["candidates"] = hd.genotypes(rows[PLACES.index], variants=PLACES.assign(allele="G", other_allele="A"))
    if hasattr(res, "variable_tests"):
        return {"tests": res.variable_tests(), "intervals": res.conf_int(), "pvalue": res.pvalue}
    if hasattr(res, "ranking"):
        return {"scores": res.scores, "tests": res.marginal_tests()}
    found = {"params": res.params, "predicted": res.predict(**new)}
    if "hazard" in name or name == "survival":
        found["survival"] = res.predict_survival(times=[0.3, 1], **new)
    if hasattr(res, "refit"):
        firm = res.refit()
        found |= {"findings": res.findings(), "tidy": firm.tidy(0.2)}
        found["intervals"] = firm.get_prediction(**new, random_effects=False).summary_frame()
    if hasattr(res, "conf_band"):
        found["band"] = firm.conf_band(firm.term_tests().index[-1], [-1, 0.5, 30, 60])
    return found


def as_lists(found):
    tables = {key: pd.DataFrame(own if np.ndim(own) else [own]) for key, own in found.items()}
    return {key: own.select_dtypes("number").astype(float).to_numpy().ravel().tolist() for key, own in tables.items()}


@pytest.mark.parametrize("name", NAMES)
def test_a_file_gives_the_numbers_of_its_fit(name):
    res, expected = hd.load(FOLDER / f"{name}.hdinfer"), json.loads((FOLDER / f"{name}.json").read_text("utf-8"))
    assert res.summary().as_text().split() == expected.pop("summary").split()
    for key, numbers in as_lists(figures(res, name)).items():
        # The t quantiles of older SciPy have eight digits.
        np.testing.assert_allclose(
            numbers, expected[key], rtol=1e-7, atol=1e-7 * (key == "intervals") + 1e-10, err_msg=key
        )


def test_every_kind_of_result_has_a_file():
    from hdinfer.loading import _CLASSES

    assert {hd.load(FOLDER / f"{name}.hdinfer")._kind for name in NAMES} == set(_CLASSES)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    if not (FOLDER / "new_rows.csv").exists():
        new = new_rows("kinship")
        new["exog"].join(new["candidates"].to_frame(PLACES.index))[:8].round(3).to_csv(FOLDER / "new_rows.csv")
    for name in set(sys.argv[1:]) - set(NAMES):
        (res := fitted(name)).save(FOLDER / f"{name}.hdinfer", row_values=name in ("clusters", "repeated"))
        expected = as_lists(figures(res, name)) | {"summary": res.summary().as_text()}
        (FOLDER / f"{name}.json").write_text(json.dumps(expected) + "\n", "utf-8")
