"""Private: one file per kind of response, behind the interface in `base`. Knows of no search."""

from collections.abc import Collection
from typing import Any

from hdinfer._messages import check_choice
from hdinfer.design.responses import Responses
from hdinfer.design.sample import Sample
from hdinfer.families.base import Family
from hdinfer.families.binomial import Binomial
from hdinfer.families.cox import Cox
from hdinfer.families.gamma import Gamma
from hdinfer.families.gaussian import Gaussian
from hdinfer.families.multinomial import Multinomial
from hdinfer.families.negative_binomial import NegativeBinomial
from hdinfer.families.poisson import Poisson

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "poisson": Poisson,
    "gamma": Gamma,
    "negative_binomial": NegativeBinomial,
    "multinomial": Multinomial,
    "cox": Cox,
}


def choose_family(
    option: Any, sample: Sample, responses: Responses, ties: str | None = None, allowed: Collection[str] = FAMILIES
) -> Family:
    """The family that `family=` names or holds, for a sample whose responses it has checked."""
    is_implied = responses.kind == "times" and option == "gaussian"
    kind, spec = _look_up("cox" if is_implied else option, allowed)
    responses.require(kind.kinds)
    family = kind.from_spec(spec, sample).configured(responses, ties)
    family.check(responses.names)
    return family


def recoded(option: Any, responses: Responses) -> Responses:
    """The responses in the codes of the family that `family=` names or holds."""
    return _look_up(option, FAMILIES)[0].recoded(responses)


def is_least_squares(option: Any, sample: Sample) -> bool:
    """Whether `family=` means normal errors with the identity link."""
    kind, spec = _look_up(option, FAMILIES)
    return kind is Gaussian and kind.from_spec(spec, sample).is_least_squares


def is_of_numbers(option: Any) -> bool:
    """Whether `family=` describes one number per row, and not classes or times."""
    return _look_up(option, FAMILIES)[0].is_numeric


def takes_times(option: Any, allowed: Collection[str] = FAMILIES) -> bool:
    """Whether `family=` means that the columns of endog are times and events."""
    return "times" in _look_up(option, allowed)[0].kinds


def _look_up(option: Any, allowed: Collection[str]) -> tuple[type[Family], Any]:
    spec = option() if isinstance(option, type) and option.__module__.startswith("statsmodels") else option
    names = {name.replace("_", ""): name for name in allowed}
    if isinstance(option, str):
        option, spec = names.get("".join(filter(str.isalpha, option.lower())), option), None
    else:
        option = next((name for name in allowed if isinstance(spec, FAMILIES[name].spec_type)), option)
    return FAMILIES[check_choice("family", option, allowed)], spec
