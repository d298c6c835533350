"""Prediction by cross-validation, beside glmnet and scikit-learn."""

import math
import time
from collections import Counter

import numpy as np
import pandas as pd

import hdinfer as hd
from benchmarks.harness import Unavailable, confirmed, judged, run_r, table
from hdinfer.design.rows import Rows

GLMNET = """
suppressMessages({{library(glmnet); library(survival)}})
family <- "{family}"
train <- folds[, 1] > 0
response <- switch(family, cox = Surv(y[train, 1], y[train, 2]), mgaussian = y[train, ], y[train, 1])
for (alpha in c(1, 0)) {{
  fit <- suppressWarnings(cv.glmnet(x[train, ], response, family = family, alpha = alpha, foldid = folds[train, 1]))
  cat(sprintf("%.10g", predict(fit, x, s = "lambda.min", type = "response")), "")
}}
"""
TIMED_GLMNET = """
suppressMessages(library(glmnet))
cat(system.time(cv.glmnet(x, y[, 1], foldid = folds[, 1]))[["elapsed"]])
"""
TARGET_RATIO = 1.03
#: How often a small study is split into outer folds, if more than once. khan is small too, but slow to fit.
SPLITS = {"riboflavin": 5, "nki70": 3}


def studies(run):
    """Each study's name, family, responses, covariates, and number of outer folds."""

    def parts(data, responses, prefix):
        return data[responses] if isinstance(responses, list) else data.filter(regex=responses), data.filter(
            regex=prefix
        )

    csf, khan = hd.datasets.load_alzheimer_csf(), hd.datasets.load_khan()
    impaired, classes = (csf[["Class"]] == "Impaired").astype(float), khan[["tumor_class"]].astype(float)
    return [
        ("riboflavin", "gaussian", *parts(run.load("riboflavin"), ["y"], "^x_"), 5),
        ("wheat", "gaussian", *parts(run.load("wheat"), ["y_env1"], "^x_"), 5),
        ("alzheimer_csf", "binomial", impaired, csf.drop(columns="Class"), 5),
        ("khan", "multinomial", classes, khan.filter(regex="^G"), 5),
        ("nki70", "cox", *parts(run.load("nki70"), ["time", "event"], "^x_"), 5),
        ("yeast_cellcycle", "mgaussian", *parts(run.load("yeast_cellcycle"), "^y_", "^x_"), 3),
        ("gdsc", "mgaussian", *parts(run.load("gdsc"), "^y_", "^x_"), 3),
    ]


def partial_loss(y, risks):
    """Minus Breslow's partial log-likelihood."""
    events = y[:, 1] == 1
    return np.sum(np.log((y[:, 0] >= y[events, :1]) @ risks) - np.log(risks[events]))


def held_out_loss(family, y, predicted, train):
    """Summed over the rows held out. `predicted` has all rows."""
    if family == "cox":
        return partial_loss(y, predicted[:, 0]) - partial_loss(y[train], predicted[train, 0])
    y, predicted = y[~train], predicted[~train]
    if family == "binomial":
        return -np.log(np.where(y == 1, predicted, 1 - predicted)).sum()
    if family == "multinomial":
        return -np.log(predicted[np.arange(len(y)), y[:, 0].astype(int) - 1]).sum()
    return np.mean((y - predicted) ** 2, axis=1).sum()


def outer_fold(family, endog, exog, train):
    """The losses of the default, and of glmnet's lasso and ridge; and the l1_ratio that the default chose."""
    if family == "mgaussian":
        best = hd.MultivariateLinear(endog[train], exog[train]).fit_cv()
    else:
        best = hd.GeneralizedLinear(endog[train], exog[train], family=family).fit_cv()
    folds, y = np.zeros(len(train)), endog.to_numpy(dtype=float)
    folds[train] = best.folds + 1
    x = pd.get_dummies(exog, drop_first=True, dtype=float)
    theirs = run_r(GLMNET.format(family=family), x=x, y=y, folds=folds).reshape(2, -1, len(y)).swapaxes(1, 2)
    ours = best.predict(exog).to_numpy().reshape(len(y), -1)
    return [*(held_out_loss(family, y, predicted, train) for predicted in (ours, *theirs)), best.l1_ratio]


def prediction_error(run):
    """Prediction: held-out error.

    `fit_cv()` beside `cv.glmnet` at `lambda.min`, on the same outer and inner folds. The error is the squared error
    in the responses' own units, the log loss for classes, and for nki70 what the rows held out add to minus the partial
    log-likelihood, each per row. Wheat's response is its first environment. The target is at most 1.03 times the
    better of glmnet's two, which is picked with hindsight. With few rows the ratio depends much on how they fall into
    outer folds, so riboflavin's 71 rows are split five times, and nki70's 144 three times.
    """
    rows = []
    for name, family, endog, exog, count in studies(run):
        strata = endog.iloc[:, -1].to_numpy(dtype=int) if family in ("binomial", "multinomial", "cox") else None
        rng, used = np.random.default_rng(run.seed), range(max(1, round(count * min(run.scale, 1))))
        n_splits = math.ceil(SPLITS.get(name, 1) * min(run.scale, 1))
        splits = [Rows(len(endog), strata).random_folds(rng, count) for _ in range(n_splits)]
        results = np.array([[outer_fold(family, endog, exog, outer != fold) for fold in used] for outer in splits])
        losses = results[:, :, :3].sum(axis=1)
        errors = losses.sum(axis=0) / np.isin(splits, used).sum()
        better = 1 + errors[1:].argmin()
        ratio = judged(errors[0] / errors[better], high=TARGET_RATIO)
        by_split = ", ".join(f"{own[0] / own[better]:.2f}" for own in losses)
        chosen = Counter(results[:, :, 3].ravel())
        choices = " / ".join(str(chosen[l1_ratio]) for l1_ratio in (1, 0.1, 0))
        rows.append([name, family, *(f"{error:.4f}" for error in errors), ratio, by_split, choices])
    headers = ["data", "family", "fit_cv", "glmnet lasso", "glmnet ridge", "ratio", "ratio in each split"]
    yield table([*headers, "folds that chose l1_ratio 1 / 0.1 / 0"], rows)


def prediction_speed(run):
    """Prediction: speed of the lasso.

    Seconds for one call with ten folds and default settings, building the model included. Covariates are independent,
    and each active one has half of the noise's spread. The peers solve 100 penalties; `fit_cv` spaces its own twice as
    widely, and stops once the error has passed its lowest. So a denser signal, which needs more of the path, costs it
    more. The target is to be no slower than `cv.glmnet`, and faster than `LassoCV`.
    """
    try:
        from sklearn.linear_model import LassoCV
    except ImportError:
        raise Unavailable("scikit-learn is not installed") from None

    rng, rows = np.random.default_rng(run.seed), []
    for n, p, n_active, with_sklearn in [(200, 20_000, 10, True), (1000, 10_000, 10, True), (1000, 10_000, 100, False)]:
        x = rng.standard_normal((n, round(p * min(run.scale, 1))))
        y = x[:, :n_active].sum(axis=1) / 2 + rng.standard_normal(n)
        start = time.perf_counter()
        best = hd.GeneralizedLinear(y, x).fit_cv(penalty="lasso")
        ours = time.perf_counter() - start
        (glmnet,) = run_r(TIMED_GLMNET, x=x, y=y, folds=best.folds + 1)
        sklearn = np.inf
        if with_sklearn:
            start = time.perf_counter()
            LassoCV(cv=10).fit(x, y)
            sklearn = time.perf_counter() - start
        verdict = confirmed(ours <= glmnet and ours < sklearn, f"{ours:.1f}")
        others = f"{glmnet:.1f}", f"{sklearn:.1f}" if with_sklearn else "not run"
        rows.append([f"{n:,} x {x.shape[1]:,}", n_active, len(best.selected), verdict, *others])
    yield table(["size", "active", "selected", "fit_cv", "cv.glmnet", "LassoCV"], rows)


SECTIONS = (prediction_error, prediction_speed)
