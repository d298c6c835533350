"""Open a saved result. It is of its usual class, with each member answered from the file, computed, or refused."""

import copy
import inspect
import pkgutil
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

from hdinfer._messages import warn
from hdinfer.results.saving import members
from hdinfer.results.saving.savable import Contents
from hdinfer.storage.absent import NotSavedError, needs_rows
from hdinfer.storage.archive import Location, damaged, read_archive
from hdinfer.storage.summaries import stored_summary
from hdinfer.storage.values import Record, from_entries

#: By what a file calls them.
_CLASSES = {
    "additive": "additive:AdditiveResults",
    "cross_validated": "cross_validated:CrossValidatedResults",
    "generalized_linear": "generalized_linear:GeneralizedLinearResults",
    "k_sample": "means.k_sample:KSampleResults",
    "linear": "linear:LinearResults",
    "one_sample": "means.one_sample:OneSampleResults",
    "random_effects": "random_effects:RandomEffectsResults",
    "ranking": "ranking:RankingResults",
    "two_sample": "means.two_sample:TwoSampleResults",
    "varying_coefficient": "varying_coefficient:VaryingCoefficientResults",
}
#: Options that change no answer.
_MOOT = ("self", "progress", "n_jobs")


def load(path: Location) -> Any:
    """Open what a result's `save` wrote. Nothing in the file is run, so it may come from anyone.

    Args:
        path: The file.

    Returns:
        The result, of the class that was saved. A member that needs the original rows says so.

    Raises:
        ValueError: If the file is truncated, altered, oversized, or from a newer release.
    """
    entries = read_archive(path)
    try:
        result = _restored(from_entries(entries))
    except Exception as cause:  # Only a file whose checksums were forged gets here, and it may hold anything.
        raise damaged(path, f"it was altered, and holds no valid result ({cause!r})") from None
    return _with_cautions(result)


def _restored(record: Record) -> Any:
    result: Any = object.__new__(_loaded_class(record["kind"]))
    result._saved, result._answered = record, {}
    for answer in record["answers"]:
        result._answered.setdefault(answer["member"], []).append(answer)
    result._restore(record["parts"])
    if (firm := record["parts"].get("of_findings")) is not None:
        result._of_findings = _restored(firm)
    return result


def _with_cautions(result: Any) -> Any:
    """Repeat what the fit warned of, such as separation."""
    for caution in result._saved["parts"].get("cautions", ()):
        warn(str(caution))
    return result


class _Loaded:
    _saved: Record
    _answered: dict[str, list[Record]]

    def _record(self, contents: Contents) -> Record:
        """Saving it again can neither add to it nor take from it."""
        if contents != (saved := Contents(**self._saved["contents"])):
            raise ValueError(
                f"A loaded result can only be saved as it was, with row_values={saved.row_values} and "
                f"prediction={saved.prediction}."
            )
        return self._saved

    def __repr__(self) -> str:
        return str(self._saved["repr"])

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._saved,)


@cache
def _loaded_class(kind: str) -> type:
    fitted = pkgutil.resolve_name(f"hdinfer.results.{_CLASSES[kind]}")
    names = {*dir(fitted), *fitted._attributes} - {"save", *fitted._computed}
    own: dict[str, Any] = {"__module__": fitted.__module__, "__doc__": fitted.__doc__}
    for name in (name for name in names if not name.startswith("_")):
        member = getattr(fitted, name, None)
        own[name] = _method(name, member) if inspect.isfunction(member) else _attribute(name, member)
    return type(fitted.__name__, (_Loaded, fitted), own)


def _attribute(name: str, member: Any) -> property:
    def answer(self: _Loaded) -> Any:
        if name in self._answered:
            return _given(self._answered[name][0])
        if name in members.PER_ROW:
            raise NotSavedError(
                f"{name} has a value for each of the original rows. To keep it, save with row_values=True."
            )
        raise needs_rows(name)

    return property(answer, doc=member and member.__doc__)


def _method(name: str, member: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(member)

    def settled(*arguments: Any, **options: Any) -> dict[str, Any]:
        bound = signature.bind(*arguments, **options)
        bound.apply_defaults()
        return {key: value for key, value in bound.arguments.items() if key not in _MOOT}

    @wraps(member)
    def answer(self: Any, *arguments: Any, **options: Any) -> Any:
        asked, known = settled(self, *arguments, **options), self._answered.get(name, [])
        if name == "refit" and asked["terms"] is None:
            return _with_cautions(getattr(self, "_of_findings", self))
        for own in known:
            if all(_is_same(value, asked[key]) for key, value in settled(self, **own["options"]).items()):
                value = _given(own)
                return stored_summary(value) if name == "summary" else value
        if not known:
            raise needs_rows(f"{name}()" if name != "refit" else "refit() of other terms")
        calls = (", ".join(f"{key}={value!r}" for key, value in own["options"].items()) for own in known)
        raise needs_rows(f"With these options, {name}()", f"It has {', '.join(f'{name}({own})' for own in calls)}.")

    return answer


def _is_same(saved: Any, asked: Any) -> bool:
    return asked is None if saved is None else isinstance(asked, str | int | float) and saved == asked


def _given(answer: Record) -> Any:
    for message in answer["warnings"]:
        warn(message)
    if "refusal" in answer:
        raise (AttributeError if answer["is_absent"] else ValueError)(answer["refusal"])
    return copy.deepcopy(answer["value"])
