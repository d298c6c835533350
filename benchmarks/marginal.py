"""Each candidate's own test: how often it rejects a candidate that has nothing to do with the response."""

import numpy as np
from scipy import special

import hdinfer as hd
from benchmarks.harness import judged, table
from benchmarks.planted import covariates

RUNS, KINSHIP_RUNS, N_NULL = 25, 10, 1000
#: Each level, and the largest share of null candidates that may fall below it.
TARGETS = {0.05: 0.06, 0.001: 0.002}
#: A flag is rare if at most this share of the rows carry it.
RARE = 0.05


def _censored(rng, eta):
    failure, censoring = rng.exponential(np.exp(-eta)), rng.exponential(2, len(eta))
    return np.column_stack([np.minimum(failure, censoring), failure <= censoring])


#: The family, and a draw at a linear predictor.
RESPONSES = {
    "normal": ("gaussian", lambda rng, eta: eta + rng.standard_normal(len(eta))),
    "skewed": ("gaussian", lambda rng, eta: eta + rng.lognormal(size=len(eta))),
    "binary": ("binomial", lambda rng, eta: rng.binomial(1, special.expit(eta - 1))),
    "counts": ("poisson", lambda rng, eta: rng.poisson(np.exp(eta))),
    "Cox": ("cox", _censored),
}
CLUSTERS = {"100 pairs": np.arange(200) // 2, "20 clusters of 10": np.arange(200) // 10}


def _predictor(rng, x):
    return x[:, rng.choice(x.shape[1], 3, replace=False)] @ rng.choice([-0.4, 0.4], 3)


def _shares(rng, response, eta, x, **options):
    """Of the last `N_NULL` candidates, below each level."""
    family, draw = RESPONSES[response]
    res = hd.GeneralizedLinear(draw(rng, eta), x, family=family, **options).fit(size=0)
    pvalues = res.marginal_tests()["pvalue"].iloc[-N_NULL:].dropna()
    return [np.mean(pvalues < level) for level in TARGETS]


def _shuffled(rng, label, response, x, kinship=None):
    null = rng.permuted(x[:, rng.integers(x.shape[1], size=N_NULL)], axis=0)
    # The real columns matter to the others' tests only through the kinship.
    return _shares(rng, response, _predictor(rng, x), np.hstack([x, null]) if kinship else null, kinship=kinship)


def _polygenic(rng, x):
    return _shares(rng, "normal", x @ rng.standard_normal(x.shape[1]) / np.sqrt(x.shape[1]), x, kinship="auto")


def _exposed(rng):
    x, offset = rng.standard_normal((200, 3 + N_NULL)), rng.standard_normal(200)
    return _shares(rng, "counts", _predictor(rng, x[:, :3]) + offset, x, offset=offset)


def _clustered(rng, name, response):
    labels, p = CLUSTERS[name], 3 + N_NULL
    x = 0.8 * rng.standard_normal((labels.max() + 1, p))[labels] + 0.6 * rng.standard_normal((len(labels), p))
    eta = _predictor(rng, x[:, :3]) + rng.standard_normal(labels.max() + 1)[labels]
    return _shares(rng, response, eta, x, cluster=labels)


def _cells(runs):
    errors = runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    cells = zip(runs.mean(axis=0), errors, TARGETS.values(), strict=True)
    return [f"{judged(share, high=target, digits=4)} ± {error:.4f}" for share, error, target in cells]


def marginal_size(run):
    """Each candidate alone: level.

    The share of 1,000 null candidates whose `marginal_tests()` p-value is below a level, with its standard error over
    25 runs, or 10 with a kinship. Three other columns have effects of 0.4 per standard deviation, which the tests leave
    out. Every real column correlates with those, so a null candidate is a real column with its rows shuffled. Skewed
    errors are lognormal, and rare flags have at most 5% carriers. In clusters the covariates are those of design K, and
    the clusters' effects have a standard deviation of 1, as has the offset. The polygenic response is drawn from N(0,
    kinship + I) alone, and tests the real columns: none has an effect beyond the kinship's. Targets: at most 0.06 and
    0.002.
    """
    wheat, gdsc = covariates(run, "wheat"), covariates(run, "gdsc")
    is_rare = np.mean(gdsc != np.median(gdsc, axis=0), axis=0) <= RARE
    real = {"riboflavin": covariates(run, "riboflavin"), "gdsc's rare flags": gdsc[:, is_rare]}
    shares = {
        (name, response): run.replicate(_shuffled, RUNS, name, response, x)
        for name, x in real.items()
        for response in RESPONSES
    }
    shares["wheat", "normal"] = run.replicate(_shuffled, RUNS, "wheat", "normal", wheat)
    name = 'wheat, `kinship="auto"`'
    shares[name, "normal"] = run.replicate(_shuffled, KINSHIP_RUNS, name, "normal", wheat, "auto")
    shares[name, "polygenic"] = run.replicate(_polygenic, KINSHIP_RUNS, wheat)
    shares["200 independent rows", "counts, with an offset"] = run.replicate(_exposed, RUNS)
    for name in CLUSTERS:
        shares |= {(name, response): run.replicate(_clustered, RUNS, name, response) for response in RESPONSES}
    rows = [[*key, *_cells(runs)] for key, runs in shares.items()]
    yield table(["candidates", "response", *(f"below {level}" for level in TARGETS)], rows)


SECTIONS = (marginal_size,)
