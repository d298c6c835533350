"""Private: one file per kind of response, behind the interface in `base`. Knows of no search."""

from collections.abc import Collection
from typing import Any

from hdinfer._messages import check_choice
from hdinfer.design.sample import Sample
from hdinfer.families.base import Family
from hdinfer.families.binomial import Binomial
from hdinfer.families.gamma import Gamma
from hdinfer.families.gaussian import Gaussian
from hdinfer.families.negative_binomial import NegativeBinomial
from hdinfer.families.poisson import Poisson

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "poisson": Poisson,
    "gamma": Gamma,
    "negative_binomial": NegativeBinomial,
}


def choose_family(option: Any, sample: Sample, responses: list[str], allowed: Collection[str] = FAMILIES) -> Family:
    """The family that `family=` names or holds, for a sample whose responses it has checked."""
    spec = option() if isinstance(option, type) and option.__module__.startswith("statsmodels") else option
    names = {name.replace("_", ""): name for name in allowed}
    if isinstance(option, str):
        option, spec = names.get("".join(filter(str.isalpha, option.lower())), option), None
    else:
        option = next((name for name in allowed if isinstance(spec, FAMILIES[name].spec_type)), option)
    family = FAMILIES[check_choice("family", option, allowed)].from_spec(spec, sample)
    family.check(responses)
    return family
