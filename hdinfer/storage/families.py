"""A family, as far as it turns a predictor into a mean."""

import inspect
from typing import Any

from hdinfer._statsmodels import from_statsmodels
from hdinfer.families import FAMILIES
from hdinfer.families.base import Family
from hdinfer.families.several_normal import SeveralNormal
from hdinfer.storage.values import Record

#: Those of statsmodels, with the parameter that each has.
_LINKS = {
    **dict.fromkeys(["Identity", "Log", "Logit", "LogC", "Probit", "Cauchy", "CLogLog", "LogLog", "Sqrt"]),
    **{"InversePower": None, "InverseSquared": None, "Power": "power", "NegativeBinomial": "alpha"},
}


def family_record(family: Family | None) -> Record | None:
    """None for least squares on any number of responses."""
    if family is None or isinstance(family, SeveralNormal):
        return None
    name, spec = next((name for name, own in FAMILIES.items() if type(family) is own), None), family.public_spec
    if name is None or type(spec) is not family.spec_type or not type(family).__module__.startswith("hdinfer."):
        raise ValueError(f"A fit of your own family, {type(spec).__name__}, cannot be saved: a file holds no code.")
    if not hasattr(spec, "link"):
        return {"name": name, "options": vars(spec), "link": None}
    # Statsmodels' old lower-case links are children of the present ones.
    kind = next(own for own in type(spec.link).__mro__ if not (own.__name__.islower() and _is_statsmodels(own)))
    if kind.__name__ not in _LINKS or not _is_statsmodels(kind):
        raise ValueError(f"A fit with the link {kind.__name__} cannot be saved: a file holds no code.")
    link = [kind.__name__, *([getattr(spec.link, own)] if (own := _LINKS[kind.__name__]) else [])]
    return {"name": name, "options": {"alpha": spec.alpha} if hasattr(spec, "alpha") else {}, "link": link}


def stored_family(record: Record | None) -> Family | None:
    """It has no sample."""
    if record is None:
        return None
    kind, options = FAMILIES[record["name"]], dict(record["options"])
    if record["link"] is not None:
        name, *parameters = record["link"]
        if name not in _LINKS:
            raise ValueError(f"there is no link {name!r}")
        options["link"] = getattr(from_statsmodels("genmod.families.links"), name)(*parameters)
        options |= {"check_link": False} if "check_link" in inspect.signature(kind.spec_type).parameters else {}
    no_sample: Any = None
    return kind(kind.spec_type(**options), no_sample)


def _is_statsmodels(kind: type) -> bool:
    return kind.__module__.startswith("statsmodels.")
