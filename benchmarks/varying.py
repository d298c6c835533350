"""GeneralizedVaryingCoefficient: screening and HBIC."""

import itertools

import numpy as np

import hdinfer as hd
from benchmarks.harness import judged, table

FAMILIES = "gaussian", "binomial", "poisson"
#: Yang (2018), tables 3.4.1, 3.4.2, 3.4.4 and 3.4.6 at p=1000: rho = 1/3, 1/2, 2/3, each with curve sets 1 and 2.
THESIS = {
    ("gaussian", 200, "compound"): (1, 1, 1, 1, 0.999, 1),
    ("gaussian", 200, "ar"): (1, 1, 1, 1, 0.952, 0.998),
    ("binomial", 300, "compound"): (0.997, 0.999, 0.958, 1, 0.813, 0.988),
    ("binomial", 300, "ar"): (0.992, 1, 0.984, 0.996, 0.894, 0.973),
    ("poisson", 300, "compound"): (0.942, 0.996, 0.842, 0.95, 0.554, 0.626),
    ("poisson", 300, "ar"): (0.975, 0.995, 0.883, 0.968, 0.617, 0.703),
}


def _model(sim, family):
    return hd.GeneralizedVaryingCoefficient(sim.endog, sim.exog.to_numpy(), index=sim.data["u"], family=family)


def _screen(rng, family, n, covariance, rho, curves):
    sim = hd.simulate.varying_coefficient(n, family=family, covariance=covariance, rho=rho, curves=curves, rng=rng)
    return set(sim.active) <= set(_model(sim, family).fit(size=int(n / 5 / np.log(n / 5))).selected)


def joint_screening(run):
    """Joint screening beside the thesis.

    The share of 200 runs with all four active terms among the floor((n/5) / log(n/5)) kept, at p=1,000. That size is
    forced, as in the thesis, whose figure is in brackets; a default fit keeps fewer terms.
    Target: at most 0.03 below it, and 0.85 for counts.
    """
    cells = list(itertools.product((1 / 3, 1 / 2, 2 / 3), (1, 2)))
    rows = []
    for design, published in THESIS.items():
        found = [run.replicate(_screen, 200, *design, *cell).mean() for cell in cells]
        floor = 0.85 if design[0] == "poisson" else 0
        rows.append(
            [*design, *(f"{judged(f, max(t - 0.03, floor))} ({t})" for f, t in zip(found, published, strict=True))]
        )
    yield table(["family", "n", "covariance", *(f"rho {rho:.2f}, set {curves}" for rho, curves in cells)], rows)


def _exact(rng, family, signal):
    sim = hd.simulate.varying_coefficient(500, family=family, signal=signal, rng=rng)
    return set(_model(sim, family).fit().selected) == set(sim.active)


def hbic(run):
    """HBIC.

    Example 3.2.1.5 of the thesis (n=500, p=1,000), 200 runs a cell. Targets: 0.95.
    """
    rows = [
        [family, thesis, *(judged(run.replicate(_exact, 200, family, signal).mean(), 0.95) for signal in (1.0, 0.0))]
        for family, thesis in zip(FAMILIES, (0.97, 0.915, 0.70), strict=True)
    ]
    yield table(["family", "thesis: true model", "exactly the true model", "nothing from noise"], rows)


SECTIONS = joint_screening, hbic
