"""The main comparison of Zhang and Oftadeh (2021, section 4.1): the beamformer against five penalised methods."""

import numpy as np

import hdinfer as hd
from benchmarks.harness import table
from benchmarks.penalized_paths import multivariate_path
from hdinfer.selection.lasso.penalty import Penalty

#: MRCE is last, since the paper leaves it out of the settings that come from data.
RIVALS = {
    "MGL": Penalty.named("group_lasso"),
    "MENET": Penalty.named("elastic_net", 1 / 3),
    "ML": Penalty.named("lasso"),
    "MSGL": Penalty.named("sparse_group_lasso", 0.5),
    "MRCE": Penalty.named("mrce", precision=0.25),
}
STOPS = {"paper's": {"criterion": "elbow", "threshold": 0.001}, "default": {}}
#: A path's levels, as shares of its first. They are close, so that few terms enter at once.
LEVELS = np.logspace(0, -5, 501)
#: The setting, its arguments, and the gains that the paper gives for it, in the order of RIVALS.
SYNTHETIC = [
    ("4.1", (0.0, -1, 1), (130, 190, 343, 853, 202)),
    ("4.1", (0.0, 1, 2), (42, 44, 12, 35, 98)),
    ("4.2", (0.6, -1, 1), None),
    ("4.2", (0.6, 1, 2), None),
]
FROM_DATA = [
    ("4.3", ("weak", 88, 20, 50), None),
    ("4.4", ("strong", 88, 20, 50), (74, 312, 103, 53)),
    ("4.4", ("strong", 150, 34, 50), (237, 968, 250, 169)),
    ("4.5", ("moderate", 42, 131, 20), None),
]
SYNTHETIC_RUNS, RUNS_FROM_DATA = 50, 15
#: Among gdsc's covariates, only the expressions have more distinct values than this.
MOST_COPY_NUMBERS = 20


def true_at(true, false, allowed):
    """A path's true selections where it has `allowed` false ones, just before the next.

    Where a level adds several at once, that is the mean of a random choice between its two sides.
    """
    if not (false > allowed).any():
        return true[-1]
    after = np.argmax(false > allowed)
    return np.interp(allowed, false[after - 1 : after + 1], true[after - 1 : after + 1])


def path_counts(y, x, is_active, penalty, most_false):
    """The true and the false selections from the empty model on, until there are more than `most_false` of those."""
    first = multivariate_path(y, x, penalty, max_terms=1).levels[-2:].max()
    path = multivariate_path(y, x, penalty, first * LEVELS, max_terms=most_false + is_active.sum() + 1)
    is_selected = path.coefficients.any(axis=2)
    return np.r_[0, is_selected[:, is_active].sum(axis=1)], np.r_[0, is_selected[:, ~is_active].sum(axis=1)]


def compare(sim, penalties, rng):
    """Per stop: the beamformer's specificity and sensitivity, and each rival's sensitivity at that specificity."""
    model, is_active = hd.MultivariateRandomEffects(sim.endog, sim.exog), sim.exog.columns.isin(sim.active)
    selections = [set(model.fit(**options, rng=rng).selected) for options in STOPS.values()]
    allowed = [len(selected - set(sim.active)) for selected in selections]
    y, x = sim.endog.to_numpy(), sim.exog.to_numpy()
    paths = [path_counts(y, x, is_active, penalty, max(allowed)) for penalty in penalties]
    return [
        [
            1 - false / np.sum(~is_active),
            (len(selected) - false) / is_active.sum(),
            *(true_at(*path, false) / is_active.sum() for path in paths),
        ]
        for selected, false in zip(selections, allowed, strict=True)
    ]


def _synthetic(rng, mixing, low, high):
    sim = hd.simulate.random_effects(50, 1000, 20, density=0.1, low=low, high=high, mixing=mixing, rng=rng)
    return compare(sim, RIVALS.values(), rng)


def _from_data(rng, endog, exog, correlation, n, n_responses, n_active):
    sim = hd.simulate.random_effects_from_data(
        endog, exog, n, n_responses, n_active=n_active, correlation=correlation, rng=rng
    )
    return compare(sim, list(RIVALS.values())[:-1], rng)


def with_error(values):
    return f"{values.mean():.2f} ({values.std(ddof=1) / np.sqrt(len(values)):.2f})"


def gain(ours, theirs):
    """The ratio of the means as a percentage gain, with its standard error by the delta method."""
    ratio = ours.mean() / theirs.mean()
    error = np.std(ours - ratio * theirs, ddof=1) / np.sqrt(len(ours)) / theirs.mean()
    return f"{100 * (ratio - 1):.0f} ({100 * error:.0f})"


def padded(cells):
    return [*cells, *["-"] * (len(RIVALS) - len(cells))]


def equal_specificity(run):
    """Random effects: sensitivity at equal specificity.

    The main comparison of Zhang and Oftadeh. In each run the beamformer stops by itself: by the paper's rule with its
    PVA(hs3) threshold (`criterion="elbow", threshold=0.001`), or by the default. Each penalty is then lowered for as
    long as it has no more false selections, with interpolation where several enter at once. The rivals are the group
    lasso (MGL), elastic net (MENET), lasso (ML), sparse group lasso (MSGL) and MRCE, all from the solver of
    [`fit_cv`](../prediction.md#penalties), on responses in their own units. MRCE's penalty on the precision is fixed at
    0.25, and like the paper we leave it out of 4.3 to 4.5.

    Settings 4.1 and 4.2 have n=50, p=1,000, J=20, five active covariates and s0=0.45, with the range of the
    coefficients as shown. The others show (n, J, active). The paper's 131 drugs and 2,000 genes are not in gdsc, so its
    837 covariates give X, and the 343 continuous ones among them give the coefficients' covariance. Those settings are
    therefore like the paper's, and not the same. Standard errors are in brackets. The first table has sensitivities,
    and the second the beamformer's gain in percent under the paper's rule, where the paper gives a figure.
    """
    exog = run.load("gdsc").filter(regex="^x_")
    endog = exog.loc[:, exog.nunique() > MOST_COPY_NUMBERS]
    cells = [
        (f"{name}, {case[1:]}", run.replicate(_synthetic, SYNTHETIC_RUNS, *case), published)
        for name, case, published in SYNTHETIC
    ] + [
        (f"{name}, {case[1:]}", run.replicate(_from_data, RUNS_FROM_DATA, endog, exog, *case), published)
        for name, case, published in FROM_DATA
    ]
    sensitivities, gains = [], []
    for name, runs, published in cells:
        for stop, (specificity, ours, *rivals) in zip(STOPS, runs.transpose(1, 2, 0), strict=True):
            figures = [f"{specificity.mean():.4f}", with_error(ours), *padded([with_error(own) for own in rivals])]
            sensitivities.append([name, len(runs), stop, *figures])
        if published:
            _, ours, *rivals = runs[:, 0].T
            gains.append([name, "here", *padded([gain(ours, own) for own in rivals])])
            gains.append(["", "paper", *padded(published)])
    yield table(["setting", "runs", "stop", "specificity", "beamformer", *RIVALS], sensitivities)
    yield table(["setting", "gain (%)", *RIVALS], gains)


SECTIONS = (equal_specificity,)
