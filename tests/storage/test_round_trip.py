"""A loaded result gives what the fitted one gives, or says that it needs the rows."""

import inspect
import io
import json
import pickle
import warnings
import zipfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.figure import Figure
from statsmodels.genmod import families
from storage.studies import FITS, GL, VC, N, calls, fitted, new_rows, people

import hdinfer as hd
from hdinfer.storage.absent import NotSavedError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NEED_ROWS = {"model", "debiased", "multisplit", "stability", "plot_stability", "to_statsmodels", "plot_residuals"}
NEED_ROWS |= {"plot_locus", "plot_scree", "row_covariance", "bootstrap_recovery", "rank_intervals", "pvalues()"}
NEED_ROWS |= {"power", "sample_size", "set_tests", "precision_matrix"}


def reloaded(res, folder, **options):
    res.save(path := Path(folder, "fit.hdinfer"), **options)
    return hd.load(path)


def questions(res, name):
    """Each public member, with the calls that it is tried with."""
    new, leading = new_rows(name), getattr(res, "selected", [])[:1]
    one = {"response": res.params.columns[-1]} if isinstance(getattr(res, "params", None), pd.DataFrame) else {}
    is_test, label = hasattr(res, "variable_tests"), [0, *getattr(res, "params", pd.Series([0])).index][-1]
    arguments = {
        "predict": [new] if hasattr(res, "cv_error") else [new, new | {"random_effects": False}],
        "get_prediction": [new | {"random_effects": False}],
        "predict_survival": [new, new | {"times": [0.5, 2, 1e6]}],
        "plot_survival": [new | {"exog": new["exog"][:3]}],
        "conf_int": [{}, {"alpha": 0.01, "simultaneous": False}] if is_test else [{}, {"alpha": 0.123}],
        "tidy": [{}, {"alpha": 0.1}] if is_test else [{"alpha": 0.2}, {"by": "term"}, {"by": "pair"}],
        "findings": [{}, {"fdr": 0.1}, {"alpha": 0.01}],
        "cov_params": [{}, one],
        "conf_band": [
            {"term": term, **more}
            for term in [*leading, "age", "x2", "x2 - Intercept"]
            for more in ({}, {"at": [0.3, 1, 40], "alpha": 0.2, "assume_smooth": True, **one}, {"simultaneous": False})
        ],
        "t_test": [{"r_matrix": {label: 0.3}, **one}],
        "wald_test": [{"r_matrix": {label: 0}, **one}],
        "f_test": [{"r_matrix": {label: 0}, **one}],
        "info_criteria": [{"crit": "bic"}],
        "neighbours": [{"name": "day_14"}],
        "plot_effects": [{}, {"kind": "heatmap"}],
        "variable_tests": [{}, {"moderated": True}],
    }
    for member in sorted({*dir(res)} - NEED_ROWS - {"save"}):
        if not inspect.isfunction(getattr(type(res), member, None)):
            yield from [] if member.startswith("_") else [(member, None)]
        elif not member.startswith("_") and f"{member}()" not in NEED_ROWS:
            yield from ((member, options) for options in arguments.get(member, [{}]))


def answer(res, member, options):
    try:
        value = getattr(res, member) if options is None else getattr(res, member)(**options)
        return plain(value)
    except NotSavedError:
        raise
    except (AttributeError, ValueError) as refusal:
        assert "object has no attribute" not in str(refusal)
        return "refused", type(refusal).__name__


def plain(value):
    if isinstance(value, Figure):
        pyplot.close(value)
        return [drawn(ax) for ax in value.axes], [text.get_text() for text in value.texts]
    if hasattr(value, "as_latex"):
        return value.as_text(), value.as_latex(), value.as_html()
    if hasattr(value, "predicted_mean"):
        return value.summary_frame(0.1)
    if hasattr(value, "pvalue_kind") and not isinstance(value, pd.DataFrame):
        return str(value)
    if hasattr(value, "selected"):
        return value.tidy()
    return (type(value), type(value.link), getattr(value, "alpha", 0)) if hasattr(value, "link") else value


def drawn(ax):
    shapes = [path.vertices for own in ax.collections for path in own.get_paths()]
    shapes += [np.ma.filled(own.get_offsets(), np.nan) for own in ax.collections]
    shapes += [
        np.ma.filled(own.get_array(), np.nan) for own in (*ax.images, *ax.collections) if own.get_array() is not None
    ]
    shapes += [line.get_xydata() for line in ax.lines] + [own.get_window_extent().bounds for own in ax.patches]
    return shapes, ax.get_title(), ax.get_xlabel(), ax.get_ylabel(), [text.get_text() for text in ax.texts]


def assert_same(ours, theirs):
    if isinstance(theirs, pd.DataFrame):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-8, atol=1e-12)
    elif isinstance(theirs, pd.Series):
        pd.testing.assert_series_equal(ours, theirs, rtol=1e-8, atol=1e-12)
    elif isinstance(theirs, list | tuple):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif isinstance(theirs, float | np.ndarray):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-12)
    else:
        assert ours == theirs


@pytest.mark.parametrize("name", FITS)
def test_every_member_gives_the_same_or_needs_the_rows(name, tmp_path):
    res = fitted(name)
    loaded = reloaded(res, tmp_path, row_values=True)
    assert isinstance(loaded, type(res))
    assert repr(loaded) == repr(res)
    # A refit differs from its search only where it allows for the selection, so not all of its plots are drawn again.
    pairs = [(loaded, res), *([(loaded.refit(), res.refit())] if hasattr(res, "refit") else [])]
    for number, (ours, theirs) in enumerate(pairs):
        for member, options in questions(theirs, name):
            if not (member.startswith("plot") and (number or name not in PLOTTED)):
                print(member, options and list(options))
                assert_same(answer(ours, member, options), answer(theirs, member, options))
    for member in {own.removesuffix("()") for own in NEED_ROWS if own != "pvalues()" or name == "ranking"} & {
        *dir(res)
    }:
        if (member, name) != ("plot_scree", "ranking"):
            with pytest.raises(ValueError, match="needs the original rows"):
                getattr(loaded, member)(*[1] * (member in ("plot_locus", "power", "sample_size", "set_tests")))


PLOTTED = {"survival", "classes", "kinship", "linear", "random_effects", "additive", "varying_coefficient", "nothing"}
PLOTTED |= {"cross_validated", "ranking", "two_sample", "one_sample", "k_sample"}


def contents(path):
    """All numbers in a file, and all of its text."""
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    assert {Path(name).suffix for name in entries} <= {".json", ".npy"}
    arrays = [np.load(io.BytesIO(own)) for name, own in entries.items() if name.endswith(".npy")]
    text = "".join(json.dumps(json.loads(own)) for name, own in entries.items() if name.endswith(".json"))
    return arrays, text


@pytest.mark.parametrize("name", FITS)
def test_a_file_holds_no_rows_and_no_names_of_people(name, tmp_path):
    fitted(name).save(tmp_path / "fit")
    arrays, text = contents(tmp_path / "fit")
    assert "person0" not in text
    assert "household" not in text
    assert not [own.shape for own in arrays if N in own.shape and own.dtype.kind == "f"]
    # A curve's ends and knots are values of its variable, and a baseline hazard has the times of the events.
    numbers = np.concatenate([own.ravel() for own in arrays if own.dtype.kind == "f"])
    assert (
        people().select_dtypes(float).drop(columns="dose" if name == "no_hazard" else "time").isin(numbers).sum().max()
        <= 2
    )


def test_the_size_follows_the_candidates_and_not_the_rows(rng, tmp_path):
    def size(n, p):
        x = rng.standard_normal((n, p))
        GL(x[:, 0] + rng.standard_normal(n), x).fit().save(tmp_path / "fit")
        return (tmp_path / "fit").stat().st_size

    small = size(100, 2000)
    assert size(1500, 2000) < 1.1 * small < 100 * 2000
    assert size(100, 20_000) < 10 * small


def test_known_clusters_need_their_own_effects(tmp_path):
    res, new = fitted("clusters"), new_rows("clusters")
    loaded = reloaded(res, tmp_path)
    with pytest.raises(ValueError, match="row_values=True"):
        loaded.predict(**new)
    with pytest.raises(AttributeError, match="row_values=True"):
        _ = loaded.resid
    assert_same(loaded.predict(**new, random_effects=False), res.predict(**new, random_effects=False))
    for ask in (loaded.predict, lambda: reloaded(res, tmp_path, row_values=True).get_prediction(**new).summary_frame()):
        with pytest.raises(ValueError, match="needs the original rows"):
            ask()


def test_a_note_names_rows_only_on_request(rng, tmp_path):
    data = people().assign(x5=1.0 * (np.arange(N) == 7))
    res = GL.from_formula("y ~ x*", data.assign(y=data["y"] + 30 * data["x5"])).fit(size=2)
    assert "rests on 1 row ('person0_7'), and" in res.summary().as_text()
    assert "rests on 1 row, and" in reloaded(res, tmp_path).summary().as_text()
    assert reloaded(res, tmp_path, row_values=True).summary().as_text() == res.summary().as_text()


def test_other_levels_are_kept_once_they_were_asked_for(tmp_path):
    res = FITS["imputed"](people())
    with pytest.raises(ValueError, match=r"needs the original rows.*findings\(fdr=0.1\)"):
        reloaded(res, tmp_path).findings(fdr=0.3)
    asked = res.findings(fdr=0.3)
    assert_same(reloaded(res, tmp_path).findings(fdr=0.3), asked)
    with pytest.raises(ValueError, match="needs the original rows"):
        reloaded(res, tmp_path).findings(prior=np.ones(12))
    with pytest.raises(ValueError, match="other terms"):
        reloaded(res, tmp_path).refit(["x0"])


def test_a_users_edits_reach_neither_the_file_nor_the_loaded_result(tmp_path):
    res = FITS["imputed"](people())
    before = res.params.copy()
    res.params[:] = 0
    loaded = reloaded(res, tmp_path)
    loaded.params[:] = 0
    assert_same(loaded.params, before)


def test_a_loaded_result_can_be_saved_again_and_pickled(tmp_path):
    loaded, new = reloaded(fitted("code"), tmp_path), new_rows("code")
    loaded.save(tmp_path / "again")
    for other in (hd.load(tmp_path / "again"), pickle.loads(pickle.dumps(loaded))):
        assert_same(other.refit().predict(**new), fitted("code").refit().predict(**new))
    with pytest.raises(ValueError, match="as it was"):
        loaded.save(tmp_path / "again", row_values=True)


KNOTS, RANKS = [35, 50], defaultdict(int, a=1)


@pytest.mark.parametrize(
    "term",
    [
        "standardize(age, ddof=1)",
        "I((age - age.mean()) / age.std())",
        "I(age > np.median(age)):np.sqrt(dose)",
        "cr(age, df=4, constraints='center') + cc(dose, df=3, constraints='center')",
        "bs(center(age), knots=[0], degree=2, include_intercept=True, lower_bound=-50, upper_bound=50)",
        "cr(age, knots=KNOTS)",
        "te(cr(age, df=3), cr(dose, df=3), constraints='center')",
        "C(site, Treatment('b')) + C(ill, Poly):dose",
        "pd.cut(age, [0, 40, 55, 99])",
        "I(site == 'a') + I(site.isin({'b'}) & (age < 40))",
        "site.map({'a': 1, 'b': 4, 'c': 9}) + I(count**2) + np.where(x0 > 0, x0, 0)",
        "x0.fillna(0) + I(x0.isna().astype(float)) + dose.clip(upper=2.5).pow(2)",
        "C(site.str.upper()) + I(np.log1p(abs(-x3)) % 1)",
        "s(np.log(age), df=3)",
        "cr(standardize(age), df=4, constraints='center') + I(np.greater(count, 2).astype('float32'))",
        "I(visit.dt.hour) + I(week > 'w30') + I(week.cat.codes)",
    ],
)
def test_code_keeps_what_it_learnt(term, tmp_path):
    def dated(data):
        weeks = pd.Categorical.from_codes(np.arange(len(data)) * 7 % 60, [f"w{own}" for own in range(60)], ordered=True)
        return data.assign(visit=pd.date_range("2020", periods=len(data), freq="7h", tz="UTC"), week=weeks)

    res = GL.from_formula(f"y ~ keep({term}) + x1 + x2", dated(people())).fit(size=1)
    new = dated(new_rows("code")["exog"]).astype({"week": str})
    loaded = reloaded(res, tmp_path)
    for rows in (new, new[:1], new.assign(ill=new["ill"].astype(str)) if "ill" in term else new[::-1]):
        assert_same(loaded.predict(rows), res.predict(rows))


def halved(values):
    return values / 2


@pytest.mark.parametrize(
    "term", ["halved(age)", "age.apply(halved)", "age.rank()", "I(age.values[:])", "site.map(RANKS)"]
)
def test_code_that_a_file_cannot_hold_is_refused_unless_prediction_is_given_up(term, tmp_path):
    res = GL.from_formula(f"y ~ keep({term}) + x*", people()).fit()
    with pytest.raises(ValueError, match="cannot be saved for prediction.*prediction=False"):
        res.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())
    loaded = reloaded(res, tmp_path, prediction=False)
    assert_same(loaded.refit().tidy(), res.refit().tidy())
    with pytest.raises(ValueError, match="prediction=False"):
        loaded.predict(people())


@pytest.mark.parametrize("column", ["x0", "x1", "x2", "x3", "age", "dose"])
def test_rounding_pushes_no_fitted_row_past_a_splines_ends(column, tmp_path):
    res = GL.from_formula(f"y ~ keep(bs(center({column}), df=4))", people()).fit()
    assert_same(reloaded(res, tmp_path).predict(people()), res.fittedvalues)


def test_code_that_reads_names_does_not_keep_them(tmp_path):
    data = people()[:80].astype({"family": "category"})
    GL.from_formula("y ~ keep(I(family.str.endswith('1'))) + x*", data).fit().save(tmp_path / "fit")
    assert "household" not in contents(tmp_path / "fit")[1]


def test_a_loaded_fit_repeats_its_warnings(tmp_path):
    data = people().assign(ill=lambda own: 1 * (own["x0"] > 0))
    GL.from_formula("ill ~ x*", data, family="binomial").fit().save(tmp_path / "fit")
    with pytest.warns(UserWarning, match="separat"):
        loaded = hd.load(tmp_path / "fit")
    with pytest.warns(UserWarning, match="separat"):
        loaded.refit()


def test_a_link_of_ones_own_is_refused(tmp_path):
    class Halved(families.links.Log):
        pass

    res = GL.from_formula("count ~ x*", people(), family=families.Poisson(Halved(), check_link=False)).fit()
    with pytest.raises(ValueError, match="link Halved"):
        res.save(tmp_path / "fit")


def test_new_rows_are_checked_as_before(tmp_path):
    data, new = people(), people(1, 24)
    loaded = reloaded(GL.from_formula("y ~ keep(age + site) + x*", data).fit(), tmp_path)
    changes = {"unseen level": {"site": "z"}, "holds -9": {"age": -9}, "Infinite": {"x0": np.inf}}
    for message, change in changes.items():
        with pytest.raises(ValueError, match=message):
            loaded.predict(new.assign(**change))
    logged = reloaded(VC(data["y"], data.filter(regex="^x"), index=np.log(data["age"])).fit(), tmp_path)
    with pytest.raises(ValueError, match="transformed"):
        logged.predict(new)
    squared = reloaded(GL(data["y"], data.filter(regex="^x"), keep=data["age"] ** 2 / 70).fit(), tmp_path)
    with pytest.warns(UserWarning, match="unlike the values"):
        squared.predict(data)
    other = hd.genotypes(calls(new), variants=fitted("pairs").variants.assign(allele="C", other_allele="T"))
    with pytest.raises(ValueError, match="alleles"):
        reloaded(fitted("pairs"), tmp_path).predict(new, candidates=other)


@settings(max_examples=12)
@given(
    st.integers(0, 10**6),
    st.lists(st.text(min_size=1).filter(lambda name: name != "Intercept"), min_size=3, max_size=25, unique=True),
    st.sampled_from([[1, 2, 3], [False, True], ["a", "$", "3"], [0.5, 2.5], list(pd.to_datetime(["2020", "2021"]))]),
    st.sampled_from(["gaussian", "binomial", "poisson"]),
    st.integers(-8, 8),
)
def test_any_names_levels_and_units_come_back(tmp_path_factory, seed, names, levels, family, power):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.standard_normal((90, len(names))), columns=[f"v{name}" for name in names])
    eta, x = x.iloc[:, 0], x * 10.0**power
    y = {"gaussian": eta + rng.standard_normal(90), "binomial": eta + rng.logistic(size=90) > 0}
    x["group"] = pd.Categorical([levels[row % len(levels)] for row in range(90)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = GL(np.asarray(y.get(family, rng.poisson(np.exp(eta)))), x, keep="group", family=family).fit(size=2)
        loaded = reloaded(res, tmp_path_factory.mktemp("fit"))
        for member, options in [("predict", {"exog": x[::-1]}), ("tidy", {}), ("findings", {}), ("scores", None)]:
            assert_same(answer(loaded, member, options), answer(res, member, options))
