"""Turn `family=` into a statsmodels family, and check the data against it."""

import copy
from collections.abc import Collection
from typing import Any

import numpy as np
from statsmodels.genmod import families

from hdinfer._messages import check_choice, listing
from hdinfer.design.design import Design
from hdinfer.design.sample import Sample, total_offset
from hdinfer.selection.likelihood import Likelihood

FAMILIES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "gamma": families.Gamma,
    "negative_binomial": families.NegativeBinomial,
}


def resolve_family(family: Any, allowed: Collection[str] = FAMILIES) -> Any:
    """Names get their usual link, which for the gamma family is the logarithm."""
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if isinstance(family, tuple(FAMILIES[name] for name in allowed)):
        family = copy.copy(family)
        if isinstance(family, families.Binomial):
            family.n = 1  # A statsmodels fit leaves its own numbers of trials on the object.
        return family
    spellings = {name.replace("_", ""): name for name in allowed}
    if isinstance(family, str):
        family = spellings.get("".join(filter(str.isalpha, family.lower())), family)
    name = check_choice("family", family, allowed)
    if name == "negative_binomial":
        return families.NegativeBinomial(alpha=1.0)
    return families.Gamma(families.links.Log()) if name == "gamma" else FAMILIES[name]()


def describe(family: Any) -> str:
    return f"{type(family).__name__}, {type(family.link).__name__.lower()}"


def check_response(design: Design, family: Any) -> None:
    names, sample = design.response_names, design.sample
    if len(names) != 1:
        raise ValueError(
            f"This model takes one response; got {listing(names)}. For several use MultivariateLinear, "
            "and for binomial counts give the proportion with weights= for the trials."
        )
    y = sample.endog[:, 0]
    if isinstance(family, families.Binomial):
        invalid, rule = (y < 0) | (y > 1), "0 or 1, a proportion, or a two-level factor"
    elif isinstance(family, families.Gamma):
        invalid, rule = y <= 0, "positive"
    else:
        invalid, rule = (y < 0) & (not isinstance(family, families.Gaussian)), "counts of at least 0"
    if invalid.any():
        raise ValueError(
            f"For the {type(family).__name__} family the response {names[0]!r} must be {rule}, "
            f"but {invalid.sum()} values are not, such as {y[invalid][0]:g}."
        )
    if "exposure" in sample.side and not isinstance(family.link, families.links.Log):
        raise ValueError("exposure= needs a log link. With other links use offset=.")
    weights = likelihood_of(sample, family).weights
    if (weights <= 0).any():
        raise ValueError(f"weights must be positive; they hold {weights.min():g}. Leave rows out with subset=.")


def likelihood_of(sample: Sample, family: Any) -> Likelihood:
    weights = sample.side.get("weights", np.ones(sample.n_rows))
    return Likelihood(family, sample.endog[:, 0], weights, total_offset(sample.side, sample.n_rows))
