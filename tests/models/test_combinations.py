"""Every feature with every other: each pair of input, model, kind of rows and action works, or names the way round."""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from scipy import sparse

import hdinfer as hd

N_ROWS, N_VARIANTS, N_FAMILIES, N_GAPS, PLANTED = 120, 12, 30, 10, "rs7"
CHROMOSOMES = np.repeat([1, 2], N_VARIANTS // 2)

INPUTS = ["arrays", "candidates", "plink", "plink_both", "sparse", "anndata"]
ROWS = ["independent", "cluster", "kinship", "auto", "available"]
SELECTING = ["fit", "findings", "debiased", "multisplit", "predict", "marginal_tests", "plot_manhattan"]
RANKING, TESTING = ["fit", "marginal_tests", "plot_manhattan"], ["fit", "plot_manhattan"]


class Model(NamedTuple):
    kind: type
    #: The response's columns; for a test of means, that of any groups.
    columns: list[str]
    options: dict
    actions: list[str]


SEVERAL, TIMES = ["y", "y2", "y3", "y4"], ["time", "event"]
#: Every variant has a mean of one, so only the planted one differs from these. They are matched by name.
VALUES = pd.Series(1.0, [f"rs{number}" for number in reversed(range(N_VARIANTS))])
VALUES[PLANTED] = 0.5
MODELS = {
    "gaussian": Model(hd.GeneralizedLinear, ["y"], {}, [*SELECTING, "fit_cv"]),
    "binomial": Model(hd.GeneralizedLinear, ["ill"], {"family": "binomial"}, [*SELECTING, "fit_cv"]),
    "cox": Model(hd.GeneralizedLinear, TIMES, {"family": "cox"}, [*SELECTING, "fit_cv"]),
    "multinomial": Model(hd.GeneralizedLinear, ["grade"], {"family": "multinomial"}, [*SELECTING, "fit_cv"]),
    "linear": Model(hd.MultivariateLinear, SEVERAL, {}, [*SELECTING, "fit_cv"]),
    "random_effects": Model(hd.MultivariateRandomEffects, SEVERAL, {}, SELECTING),
    "additive": Model(hd.MultivariateAdditive, SEVERAL, {}, SELECTING),
    "varying": Model(hd.GeneralizedVaryingCoefficient, ["y"], {"index": "age"}, SELECTING),
    "ranking": Model(hd.VariableRanking, ["y"], {}, RANKING),
    "one_sample": Model(hd.OneSampleMean, [], {"value": VALUES}, TESTING),
    "two_sample": Model(hd.TwoSampleMean, ["ill"], {}, TESTING),
    "k_sample": Model(hd.KSampleMean, ["grade"], {}, TESTING),
}
MEANS = {"one_sample", "two_sample", "k_sample"}


class Case(NamedTuple):
    input: str
    model: str
    rows: str
    action: str


#: Patterns of cases that are refused, with the way round that the error names. The first that matches holds.
REFUSALS = {
    Case(".*", ".*_sample", "kinship|auto", ".*"): "family as cluster=",
    Case("plink_both", ".*_sample", ".*", ".*"): "Use coding='additive'",
    Case(".*", ".*_sample", "available", ".*"): "'drop', 'impute'",
    Case(".*", ".*", "kinship|auto", "fit_cv"): "without kinship=",
    Case(".*", "linear", "available", "fit_cv"): 'missing="drop" or "impute"',
    Case(".*", "cox", "kinship|auto", ".*"): "Use cluster=",
    Case(".*", "multinomial", "kinship|auto", ".*"): "two classes at a time",
    Case(".*", "multinomial", "cluster", "(?!fit_cv).*"): "two classes at a time",
    Case(".*", ".*", "kinship|auto", "multisplit"): r"Use findings\(\)",
}


def refusal(case):
    return next((pattern for pattern in REFUSALS if all(map(re.fullmatch, pattern, case))), None)


def covering(cases, features):
    """A few of the cases that between them have all the features of all, chosen greedily."""
    owned = {case: set(features(case)) for case in cases}
    lacking, chosen = set().union(*owned.values()), []
    while lacking:
        chosen.append(max(cases, key=lambda case: len(owned[case] & lacking)))
        lacking -= owned[chosen[-1]]
    return chosen


EVERY_CASE = [
    Case(container, name, rows, action)
    for name, model in MODELS.items()
    for container, rows, action in itertools.product(INPUTS, ROWS, model.actions)
]
WORKING = covering([case for case in EVERY_CASE if not refusal(case)], lambda case: itertools.combinations(case, 2))
#: Common analyses that meet more than two features at once.
WORKING += [
    case
    for case in (
        Case("candidates", "cox", "cluster", "fit"),
        Case("plink", "gaussian", "kinship", "findings"),
        Case("plink", "gaussian", "auto", "findings"),
        Case("anndata", "binomial", "independent", "fit_cv"),
        Case("candidates", "additive", "available", "fit"),
        Case("candidates", "varying", "available", "fit"),
    )
    if case not in WORKING
]
REFUSED = covering(list(filter(refusal, EVERY_CASE)), lambda case: [(refusal(case), part) for part in case[:2]])


@dataclass(frozen=True)
class Study:
    """Sibships in which one variant moves every response. `shuffled` holds the calls in another order of rows."""

    people: pd.DataFrame
    calls: pd.DataFrame
    shuffled: pd.DataFrame
    kinship: pd.DataFrame
    bed: Path


def simulated_study(folder):
    rng = np.random.default_rng(0)
    ids, family = [f"p{row}" for row in range(N_ROWS)], np.arange(N_ROWS) % N_FAMILIES
    calls = pd.DataFrame(rng.binomial(2, 0.5, (N_ROWS, N_VARIANTS)).astype(float), ids).add_prefix("rs")
    effect = calls[PLANTED].to_numpy() - 1

    def response(slope):
        return slope * effect + 0.7 * rng.standard_normal(N_FAMILIES)[family] + rng.standard_normal(N_ROWS)

    people = pd.DataFrame(dict(zip(SEVERAL, map(response, [2, -2, 3, -1]), strict=True)), ids)
    people = people.assign(
        ill=(response(2) > 0).astype(int),
        grade=pd.cut(response(1.5), [-np.inf, -0.7, 0.7, np.inf], labels=["low", "middle", "high"]),
        time=np.exp(-response(2)),
        event=(rng.random(N_ROWS) < 0.8).astype(int),
        age=rng.uniform(20, 70, N_ROWS),
        dose=rng.standard_normal(N_ROWS),
        family=family,
    )
    shuffled = calls.iloc[rng.permutation(N_ROWS)]
    places = {"chromosome": CHROMOSOMES, "bp_position": range(1, N_VARIANTS + 1)}
    to_bed(folder / "study.bed", np.array(shuffled), {"iid": shuffled.index, "sid": calls.columns} | places)
    kinship = pd.DataFrame((np.eye(N_ROWS) + np.equal.outer(family, family)) / 2, ids, ids)
    return Study(people, calls, shuffled, kinship, folder / "study.bed")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return simulated_study(tmp_path_factory.mktemp("study"))


def phenotypes(study, case):
    people = study.people.copy()
    if case.rows == "available" and case.model != "one_sample":
        first = MODELS[case.model].columns[0]
        people[first] = people[first].mask(np.arange(N_ROWS) < N_GAPS)
    return people


def row_options(study, case, cluster, kinship):
    if case.rows == "auto" and case.input == "factors":
        # Factors give no kinship, so they get the one that their allele counts would.
        z = (study.calls - study.calls.mean()) / study.calls.std(ddof=0)
        return {"kinship": z @ z.T / N_VARIANTS}
    # A PLINK file knows its chromosomes. One kinship for all candidates is what factors can be compared with.
    blocks = {"plink": None, "plink_both": False}.get(case.input, CHROMOSOMES)
    return {
        "independent": {},
        "cluster": {"cluster": cluster},
        "kinship": {"kinship": kinship},
        "auto": {"kinship": "auto", "blocks": blocks},
        "available": {"missing": "available"},
    }[case.rows]


def from_arrays(study, case):
    """The model of bare arrays, and the arguments that give `predict` the same rows as new ones."""
    people, (kind, columns, options, _) = phenotypes(study, case), MODELS[case.model]
    x = np.column_stack([study.calls, people["dose"]])
    options = options | row_options(study, case, people["family"].to_numpy(), study.kinship.to_numpy())
    options |= {"keep": "dose", "exog_names": [*study.calls.columns, "dose"]}
    new = {"cluster": options["cluster"]} if case.rows == "cluster" and case.action == "predict" else {}
    if "index" in options:
        options["index"] = new["index"] = people["age"].to_numpy()
    if case.input == "sparse":
        x = sparse.csr_array(x)
    if case.model == "one_sample":
        return kind(x, **options), {}
    if case.model == "two_sample":
        is_ill = people["ill"].to_numpy() == 1
        if "cluster" in options:
            options["cluster"] = (options["cluster"][~is_ill], options["cluster"][is_ill])
        return kind(x[~is_ill], x[is_ill], **options), {}
    y = people[columns].to_numpy() if len(columns) > 1 else people[columns[0]].array
    return kind(*((x, y) if case.model in MEANS else (y, x)), **options), new | {"exog": x}


def from_formula(study, case):
    """As `from_arrays`. Rows are matched by label, since the matrix and the kinship each have their own order."""
    people, (kind, columns, options, _) = phenotypes(study, case), MODELS[case.model]
    data, wide = people, {"candidates": study.shuffled}
    if case.input.startswith("plink"):
        wide = {"candidates": hd.genotypes(study.bed, coding="both" if case.input == "plink_both" else "additive")}
    elif case.input == "anndata":
        anndata, names = pytest.importorskip("anndata"), pd.DataFrame(index=study.calls.columns)
        data, wide = anndata.AnnData(sparse.csr_matrix(study.calls.to_numpy()), people, names), {}
    elif case.input == "factors":
        wide = {"candidates": study.calls.astype("category")}
    left = "Surv(time, event)" if columns == TIMES else " + ".join(columns)
    formula = f". ~ {left or 1} + keep(dose)" if case.model in MEANS else f"{left} ~ keep(dose) + ."
    options = options | row_options(study, case, "family", study.kinship.iloc[::-1, ::-1])
    return kind.from_formula(formula, data, **wide, **options), wide | {"exog": data}


def outcome(study, case):
    """The numbers that the action gives, if any, once it is checked that they show the planted variant."""
    model, new = (from_arrays if case.input in ("arrays", "sparse") else from_formula)(study, case)
    loses_rows = case.rows == "available" and MODELS[case.model].columns != SEVERAL
    assert model.nobs == (N_ROWS - N_GAPS if loses_rows else N_ROWS)
    if case.action == "fit_cv":
        best = model.fit_cv(penalty="lasso", folds=3)
        assert PLANTED in best.selected
        np.testing.assert_allclose(best.predict(**new).loc[best.fittedvalues.index], best.fittedvalues)
        return best.cv_error
    res = model.fit(n_resamples=99) if case.model in MEANS else model.fit()
    return ACTIONS[case.action](res, case, new)


def check_fit(res, case, new):
    if case.model in MEANS:
        assert res.pvalue <= 0.05
        return smallest_is_planted(res.variable_tests()["pvalue"])
    if case.rows in ("cluster", "kinship", "auto"):
        assert len(res.row_variance) == 2
    if case.model == "ranking":
        assert res.top(1) == [PLANTED]
        return res.scores
    assert res.selected[0] == PLANTED
    return res.term_tests().loc[[PLANTED], "statistic"]


def check_findings(res, case, new):
    # At the usual level, some of so many cases would have a false one.
    found = res.findings(alpha=0.001)
    assert found["terms"].tolist() == [(PLANTED,)]
    assert res.refit(found.index).term_tests().loc[PLANTED, "pvalue"] == found.loc[PLANTED, "pvalue"]
    return np.log(found["pvalue"])


def check_predict(res, case, new):
    if case.rows == "auto" and case.input == "factors":
        return res.predict()
    if case.rows == "kinship":
        new = new | {"random_effects": False}
    predicted, fitted = res.predict(**new), res.predict(random_effects=case.rows != "kinship")
    np.testing.assert_allclose(predicted.loc[fitted.index], fitted, atol=1e-8)
    return predicted


def check_manhattan(res, case, new):
    axes = res.plot_manhattan().axes[0]
    assert PLANTED in [text.get_text() for text in axes.texts]


def smallest_is_planted(pvalues):
    assert pvalues.idxmin() == PLANTED
    assert pvalues[PLANTED] < 0.05
    assert pvalues.drop(PLANTED).min() > 1e-4
    return np.log(pvalues.sort_index())


ACTIONS = {
    "fit": check_fit,
    "findings": check_findings,
    "debiased": lambda res, *_: smallest_is_planted(res.debiased([PLANTED, "rs2"])["pvalue"]),
    "multisplit": lambda res, *_: smallest_is_planted(res.multisplit(n_splits=2, size=2)["pvalue"]),
    "predict": check_predict,
    "marginal_tests": lambda res, *_: smallest_is_planted(res.marginal_tests()["pvalue"]),
    "plot_manhattan": check_manhattan,
}


@pytest.mark.filterwarnings("ignore:Dropped 10 of 120 rows")
@pytest.mark.parametrize("case", WORKING + REFUSED, ids="-".join)
def test_a_combination_works_or_names_the_way_round(study, case):
    if pattern := refusal(case):
        with pytest.raises((ValueError, TypeError), match=REFUSALS[pattern]):
            outcome(study, case)
        return
    found = outcome(study, case)
    # A plot draws what `marginal_tests` gives, and that is compared.
    if case.input != "arrays" and case.action != "plot_manhattan":
        # A variant's additive and dominance columns span what its three genotypes do as a factor.
        plain = case._replace(input="factors" if case.input == "plink_both" else "arrays")
        np.testing.assert_allclose(found, outcome(study, plain), rtol=1e-5, atol=1e-8)
