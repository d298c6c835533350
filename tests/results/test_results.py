"""What the results of all five selection models share."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from cases import CASES, SELECTION_CASES, make_data
from matplotlib import pyplot
from statsmodels.iolib.summary import Summary

import hdinfer as hd


@pytest.fixture(params=SELECTION_CASES)
def case(request):
    return CASES[request.param]


def _plots(res):
    elsewhere = "plot_locus", "plot_stability", "plot_survival"
    return [getattr(res, name) for name in dir(res) if name.startswith("plot_") and name not in elsewhere]


def test_the_default_fit_finds_the_signal_and_describes_its_path(case):
    res = case.from_formula(make_data()).fit()
    assert {"x1", "x2"} <= set(res.selected[:2])
    assert res.path["size"].tolist() == list(range(len(res.path)))
    assert res.path.loc[len(res.selected), ["aic", "bic", "hbic"]].tolist() == [res.aic, res.bic, res.hbic]
    assert res.scores.idxmax() == res.path.loc[1, "term"]
    assert res.df_model + res.df_resid + 1 == res.nobs == 80
    assert len(res.tidy()) == res.params.size


@pytest.mark.parametrize("terms", ["x*", "keep(x1)"])
def test_everything_works_when_nothing_is_selected(case, terms):
    data = make_data()
    res = case.from_formula(data, terms).fit(size=0)
    assert res.selected == []
    assert len(res.term_tests()) == (terms != "x*")
    assert ("No candidate was selected" in str(res.summary())) == (terms == "x*")
    assert ("select" in f"{res!r} {res.summary()}".lower()) == (terms == "x*")
    np.testing.assert_allclose(np.mean(res.resid, axis=0), 0, atol=1e-10)
    assert np.isfinite(res.get_prediction(data).summary_frame()).all(axis=None)
    assert len(res.multisplit(2)) == len(res.stability(2)) == len(res.scores)
    for plot in _plots(res):
        assert plot().axes


@pytest.mark.parametrize("criterion", ["bic", "hbic"])
def test_a_criterion_picks_its_minimum(case, criterion):
    res = case.from_formula(make_data()).fit(criterion=criterion, max_size=6)
    assert len(res.path) == 7
    assert len(res.selected) == res.path[criterion].argmin() > 0


def test_prediction_goes_by_name_and_needs_only_what_was_selected(case):
    data = make_data()
    res = case.from_formula(data).fit(size=2)
    np.testing.assert_allclose(res.predict(data[["u", "x2", "x1"]][::-1])[::-1], res.fittedvalues)
    assert np.isnan(res.predict(data[:1].assign(x1=np.nan))).all(axis=None)
    with pytest.raises(ValueError, match="'x2'"):
        res.predict(data.drop(columns="x2"))


@pytest.mark.parametrize("term", ["g", "C(g)"])
def test_an_unseen_level_is_refused(case, term):
    data = make_data().assign(g=list("abcd") * 20)
    with pytest.raises(ValueError, match="unseen level"):
        case.from_formula(data, f"const({term}) + x*").fit().predict(data.assign(g="e"))


@pytest.mark.parametrize(("name", "column"), [("additive", "x1"), ("varying", "u")])
def test_curves_hold_their_end_values_with_a_warning(name, column):
    data = make_data()
    res, end = CASES[name].from_formula(data).fit(), data.nlargest(1, column)
    with pytest.warns(UserWarning, match=f"'{column}'.*outside"):
        np.testing.assert_allclose(res.predict(end.assign(**{column: 100})), res.predict(end))


def test_impossible_sizes_are_refused(case):
    with pytest.raises(ValueError, match="12 usable"):
        case.from_formula(make_data()).fit(size=13)
    with pytest.raises(ValueError, match="Too few rows for size=30"):
        case.from_formula(make_data(n=30, p=40)).fit(size=30)
    with pytest.raises(ValueError, match="whole number"):
        case.from_formula(make_data()).fit(size=2.5)


def test_kept_dummies_that_sum_to_one_are_noted_not_fatal(case):
    data = make_data().assign(z1=[0, 1] * 40, z2=[1, 0] * 40)
    res = case.from_formula(data, "const(z*) + x*").fit()
    assert np.isfinite(res.bse).all(axis=None)
    assert "determine them: 'z2'" in " ".join(str(res.summary()).split())


def test_the_summary_says_which_kind_of_pvalue_it_shows(case):
    model = case.from_formula(make_data())
    default, forced, split = (
        " ".join(str(model.fit(**o).summary()).split()) for o in ({}, {"size": 3}, {"inference": "split"})
    )
    assert "conditional on the selected model" in default
    assert "Report refit()" in default
    assert "Warning" in forced
    assert "Warning" not in default
    assert "held-out half" in split


NASTY = "=<b>,$_{x$"


@pytest.mark.parametrize("name", CASES)
def test_awkward_names_stay_text(name):
    data = make_data()
    if name == "two_sample":
        data["group"] = data["group"].map({0: NASTY, 1: "b"})
    res = CASES[name].from_formula(data.rename(columns={"x1": NASTY}), f"`{NASTY}` + x*").fit()
    summary = res.summary()
    assert isinstance(summary, Summary)
    assert NASTY in summary.as_text()
    assert "<b>" not in summary._repr_html_()
    assert "&lt;b&gt;" in summary.as_html()
    assert r"\textless{}b\textgreater{},\$\_\{x\$" in summary.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert any(cell.endswith(NASTY) for cell in cells)
    assert not any(cell.startswith("=") for cell in cells)
    for plot in _plots(res):
        figure, ax = pyplot.subplots()
        assert plot(ax=ax) is figure
        figure.canvas.draw()


def test_progress_stays_out_of_logs_unless_asked_for(capsys):
    res = CASES["linear"].from_formula(make_data()).fit()
    res.multisplit(2)
    assert capsys.readouterr() == ("", "")
    res.multisplit(2, progress=True)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("nutrimouse", (40, 143)),
        ("khan", (83, 2310)),
        ("head_neck", (44, 2002)),
        ("tecator", (215, 103)),
        ("alzheimer_csf", (333, 131)),
    ],
)
def test_bundled_data(name, shape):
    data = getattr(hd.datasets, f"load_{name}")()
    assert isinstance(data, pd.DataFrame)
    assert data.shape == shape


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_level_that_lost_all_its_rows_is_flagged(case):
    data = make_data().assign(g=["a", "a", *"bc" * 39])
    with pytest.warns(UserWarning, match="reference level of 'g'"):
        res = case.from_formula(data.assign(x5=data["x5"].where(data["g"] != "a")), "const(g) + x*").fit(size=2)
    with pytest.warns(UserWarning, match="2 predictions set to NaN"):
        predicted = res.predict(data)
    assert np.isnan(predicted[:2]).all(axis=None)
    np.testing.assert_allclose(predicted[2:], res.fittedvalues)


@pytest.mark.parametrize(("terms", "expected"), [("const(x1) + x*", []), ("x*", ["x1"])])
def test_rounding_error_is_not_mistaken_for_signal(case, terms, expected):
    data = make_data()
    exact = data.assign(**{f"y{j}": 0.1 + (j - 2.7) * data["x1"] for j in range(1, 6)})
    res = case.from_formula(exact, terms).fit()
    assert res.selected == expected
    assert "Selected" in str(res.summary())
