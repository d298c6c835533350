"""Effects on one, a few or all of many responses: which terms are found, and which responses they are tied to."""

import time
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

import hdinfer as hd
from benchmarks.harness import judged, table
from benchmarks.planted import covariates
from hdinfer.simulate._covariates import autoregressive

RUNS = 200
_N_TERMS, _QVALUE = 4, 0.1


@dataclass(frozen=True)
class Design:
    n_affected: int
    size: float
    #: The correlation of neighbouring responses, "t(3)", or the name of real responses, whose rows are shuffled.
    noise: float | str
    n_responses: int = 50
    covariates: str | None = None
    is_curved: bool = False
    #: Rows in each cluster, which has half of the variance of the noise and of the covariates.
    cluster_size: int = 1
    #: What `loaded` reads.
    x: np.ndarray | None = None
    y: np.ndarray | None = None

    def loaded(self, run):
        design = self if self.covariates is None else replace(self, x=covariates(run, self.covariates))
        if self.noise in ("t(3)", 0, 0.7):
            return design
        y = run.load(self.noise).filter(regex="^y_").to_numpy(dtype=float)
        return replace(design, y=(y - y.mean(axis=0)) / y.std(axis=0), n_responses=y.shape[1])

    @property
    def label(self):
        noise = {0: "independent", 0.7: "AR(0.7)"}.get(self.noise, self.noise)
        shape = ", cosines" if self.is_curved else ""
        clusters = f", clusters of {self.cluster_size}" if self.cluster_size > 1 else ""
        return f"{self.n_affected} of {self.n_responses}, {self.size:g}{shape}, {noise}{clusters}"

    def draw(self, rng):
        """The candidates, the responses, and the coefficients of each active term by its name."""
        n = min((len(own) for own in (self.x, self.y) if own is not None), default=100)
        x = autoregressive(rng, n, 1000, 0.5) if self.x is None else self.x[rng.permutation(len(self.x))[:n]]
        if self.y is not None:
            noise = self.y[rng.permutation(len(self.y))[:n]]
        elif self.noise == "t(3)":
            noise = rng.standard_t(3, (n, self.n_responses)) / np.sqrt(3)
        else:
            noise = autoregressive(rng, n, self.n_responses, self.noise)
        if (size := self.cluster_size) > 1:
            x, noise = (
                (own + rng.standard_normal(own[::size].shape).repeat(size, 0)) / np.sqrt(2) for own in (x, noise)
            )
        active, effects = rng.choice(x.shape[1], _N_TERMS, replace=False), np.zeros((_N_TERMS, self.n_responses))
        for own in effects:
            affected = rng.choice(self.n_responses, self.n_affected, replace=False)
            own[affected] = self.size * rng.choice([-1, 1], self.n_affected)
        causes = 2 * np.cos(1.5 * x[:, active] + 0.5) if self.is_curved else x[:, active]
        truth = {f"x{term + 1}": own for term, own in zip(active, effects, strict=True) if own.any()}
        return x, noise + causes @ effects, truth


PATTERNS = [
    Design(1, 0.7, 0),
    Design(2, 0.7, 0, 131),
    Design(1, 0.5, 0.7),
    Design(50, 0.17, 0),
    Design(50, 0.11, 0.7),
    Design(2, 0.9, "mice_eqtl"),
]
HARDER = [
    Design(5, 0.3, 0.7),
    Design(1, 0.7, "t(3)"),
    Design(1, 0.7, 0, 20, is_curved=True),
    Design(1, 0.8, 0.7, 10, cluster_size=4),
    Design(1, 0.3, "t(3)", 20, "gdsc"),
    Design(3, 0.7, "mice_eqtl", covariates="mice_eqtl"),
    Design(1, 0.25, "gdsc", covariates="gdsc"),
    Design(1, 0.2, "yeast_cellcycle", covariates="yeast_cellcycle"),
    Design(1, 1.1, 0.7, 20, "riboflavin"),
]


def _model(x, y, design):
    cluster = np.arange(len(x)) // design.cluster_size if design.cluster_size > 1 else None
    return (hd.MultivariateAdditive if design.is_curved else hd.MultivariateLinear)(y, x, cluster=cluster)


def _found(sets, truth):
    """The share of the active terms that some set holds, and whether any set holds none."""
    found = len(truth.keys() & set().union(*sets)) / max(len(truth), 1)
    return [found, any(not truth.keys() & set(terms) for terms in sets)]


def _bonferroni(x, y):
    """The terms of the pairs whose plain correlation passes among all pairs."""
    x, y = (own - own.mean(axis=0) for own in (x, y))
    shares = (x.T @ y) ** 2 / np.maximum(np.outer(np.sum(x**2, axis=0), np.sum(y**2, axis=0)), 1e-300)
    pvalues = special.betainc((len(x) - 2) / 2, 0.5, 1 - shares.max(axis=1))
    return [[f"x{term + 1}"] for term in np.flatnonzero(pvalues * shares.size < 0.05)]


def _pairs(res, truth):
    """The false share of the pairs that pass, and the share of the true pairs among them. A lead stands for its set."""
    passing, n_true = {}, sum(map(np.count_nonzero, truth.values()))
    rows = res.refit().tidy(by="pair").query("qvalue < @_QVALUE")
    for lead, terms in res.findings()["terms"].items():
        acts = np.any([truth[term] != 0 for term in terms if term in truth], axis=0)
        responses = rows.loc[rows["term"] == lead, "response"]
        passing |= {(lead, name): acts.any() and acts[int(name[1:]) - 1] for name in responses}
    return [1 - np.mean(list(passing.values())) if passing else 0.0, sum(passing.values()) / n_true]


def _run(rng, label, design, asked):
    """`asked` is no scalar, so that it leaves the seeds alone."""
    x, y, truth = design.draw(rng)
    res = _model(x, y, design).fit(size=0)
    figures = _found(res.findings()["terms"], truth)
    if "pairs" in asked:
        figures += [*_pairs(res, truth), _found(_bonferroni(x, y), truth)[0]]
        figures += _found([[term] for term in res.model.fit(method="adaptive").selected], truth)
    return figures


def _figures(run, design, asked=("pairs",)):
    return run.replicate(_run, RUNS, design.label, design, asked).mean(axis=0)


def responses_patterns(run):
    """Many responses: one, a few or all.

    Four of 1,000 AR(0.5) covariates have effects of random sign, each on its own random responses, in 200 runs a row.
    There are 100 rows, or 60 with the shuffled responses of mice_eqtl as noise. Bonferroni tests all pairs of a
    covariate and a response. Targets: at least 0.85 found, and at most 0.05 fewer than by the better of the two others;
    any false finding in at most 0.07 of runs; of the pairs with a `qvalue` below 0.1, a mean false share of at most
    0.12, and in the first row 0.85 of the true ones. A false term of the search may be a true one's neighbour.
    """
    rows = []
    for design in (design.loaded(run) for design in PATTERNS):
        before = run.replicate_in_previous(_run, RUNS, design.label, design, ())[:, 0].mean()
        found, false, false_pairs, pairs, bonferroni, *searched = _figures(run, design)
        rows.append([design.label, judged(found, max(0.85, bonferroni - 0.05, before - 0.05))])
        rows[-1] += [f"{bonferroni:.3f}", f"{before:.3f}", judged(false, high=0.07), judged(false_pairs, high=0.12)]
        rows[-1] += [judged(pairs, 0.85 * (len(rows) == 1)), "{:.3f} / {:.3f}".format(*searched)]
    headers = ["responses affected, coefficient, noise", "found", "by Bonferroni", "by 0.2.0", "any false"]
    yield table([*headers, "false pairs", "true pairs", '`"adaptive"`: found / any false'], rows)


def responses_level(run):
    """Many responses: heavy tails, curves and real data.

    As above, with the same targets for errors. Real covariates are standardised, and real responses shuffled to serve
    as noise. Cosines are fitted by `MultivariateAdditive`. Bonferroni holds no level here, on rare columns or
    in clusters. The last column repeats each row with no effect at all.
    """
    rows = []
    for design in (design.loaded(run) for design in HARDER):
        found, false, false_pairs, pairs, bonferroni, *searched = _figures(run, design)
        in_noise = _figures(run, replace(design, size=0), ())[1]
        rows.append([design.covariates or "AR(0.5)", design.label, f"{found:.3f}", f"{bonferroni:.3f}"])
        rows[-1] += [judged(false, high=0.07), judged(false_pairs, high=0.12), f"{pairs:.3f}"]
        rows[-1] += ["{:.3f} / {:.3f}".format(*searched), judged(in_noise, high=0.07)]
    headers = ["covariates", "responses affected, coefficient, noise", "found", "by Bonferroni", "any false"]
    yield table([*headers, "false pairs", "true pairs", '`"adaptive"`: found / any false', "any in noise"], rows)


def _seconds(rng, n_active):
    x = rng.standard_normal((88, 13_321))
    y = x[:, :n_active] @ rng.uniform(-0.5, 0.5, (n_active, 131)) + autoregressive(rng, 88, 131, 0.7)
    model, start = hd.MultivariateRandomEffects(y, x), time.perf_counter()
    found = model.fit(size=0).findings()
    return time.perf_counter() - start, len(found)


def responses_speed(run):
    """Many responses: the time for findings.

    On 88 x 13,321 with 131 responses, whose noise is AR(0.7) and whose coefficients are uniform up to 0.5. Medians of
    seven data sets, from the model to the table. Target: at most twice the time of 0.2.0.
    """
    rows, alone = [], replace(run, n_jobs=1)
    for n_active in (0, 5, 20):
        before, now = (
            np.median(replicate(_seconds, 7, n_active), axis=0)
            for replicate in (alone.replicate_in_previous, alone.replicate)
        )
        rows.append([n_active, f"{now[1]:g} / {before[1]:g}", f"{now[0]:.2f} / {before[0]:.2f}"])
        rows[-1].append(judged(now[0] / before[0], high=2, digits=2))
    yield table(["active terms", "findings: now / 0.2.0", "seconds", "ratio"], rows)


SECTIONS = [responses_patterns, responses_level, responses_speed]
