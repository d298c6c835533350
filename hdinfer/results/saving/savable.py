"""`save()`, which every result has."""

import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple

from hdinfer.results.saving import members
from hdinfer.storage.archive import Location, checked_target, write_archive
from hdinfer.storage.summaries import summary_record
from hdinfer.storage.values import Record, to_entries


class Contents(NamedTuple):
    """The options of `save`."""

    row_values: bool
    prediction: bool


class Savable(ABC):
    #: What a file calls this kind of result.
    _kind: ClassVar[str]
    #: Its public attributes that the class does not show, and the members that a loaded one still computes.
    _attributes: ClassVar[tuple[str, ...]] = ("model",)
    _computed: ClassVar[list[str]] = members.COMPUTED

    def save(self, path: Location, *, row_values: bool = False, prediction: bool = True) -> None:
        """Write the result to one file, which `hdinfer.load` opens in this and every later release.

        It first works out what takes passes over the data, such as the findings. The file holds no row of the data.
        If saving fails, a file that was there stays as it was.

        Args:
            path: The file, such as "fit.hdinfer".
            row_values: Also keep what belongs to single people: each cluster's predicted effect, which predictions for
                known clusters need, and the rows' labels, fitted values and residuals. Together those reveal the
                responses.
            prediction: False leaves out what only `predict` needs. That allows a formula with your own functions.

        Returns:
            Nothing.

        Examples:
            >>> import hdinfer as hd, os, tempfile
            >>> sim = hd.simulate.multivariate_linear(p=100, n_responses=1, n_active=2)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     hd.MultivariateLinear(sim.endog, sim.exog).fit().save(path := os.path.join(folder, "fit.hdinfer"))
            ...     hd.load(path).selected
            ['x1', 'x2']
        """
        for name, value in {"row_values": row_values, "prediction": prediction}.items():
            if not isinstance(value, bool):
                raise ValueError(f"{name} must be True or False; got {value!r}.")
        checked_target(path)
        write_archive(path, to_entries(self._record(Contents(row_values, prediction))))

    def _record(self, contents: Contents) -> Record:
        # The parts come first, since they may refuse.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parts = self._parts(contents)
        answers = list(self._answers(contents))
        return {
            "kind": self._kind,
            "repr": repr(self),
            "contents": contents._asdict(),
            "parts": parts,
            "answers": answers,
        }

    def _answers(self, contents: Contents) -> Iterator[Record]:
        kind = type(self)
        for name in members.ATTRIBUTES + (members.PER_ROW if contents.row_values else []):
            if (name in self._attributes or hasattr(kind, name)) and not inspect.isfunction(getattr(kind, name, None)):
                yield {"member": name, "options": None} | _outcome(partial(self._afresh, name))
        for name, calls in self._calls().items():
            for options in calls if hasattr(kind, name) else ():
                answer = _outcome(partial(getattr(self, name), **options))
                if name == "summary" and "value" in answer:
                    answer["value"] = summary_record(answer["value"], names_rows=contents.row_values)
                yield {"member": name, "options": options} | answer

    def _afresh(self, name: str) -> Any:
        """Past any copy that the user was given, and may have edited."""
        compute = getattr(getattr(type(self), name, None), "func", None)
        return getattr(self, name) if compute is None else compute(self)

    def _calls(self) -> dict[str, list[dict[str, Any]]]:
        return members.CALLS

    @abstractmethod
    def _parts(self, contents: Contents) -> Record:
        """What the members that a loaded result computes rest on."""

    @abstractmethod
    def _restore(self, parts: Record) -> None:
        """In place of `__init__`."""


def _outcome(ask: Callable[[], Any]) -> Record:
    """The value or the refusal, with the warnings that a loaded result must repeat."""
    outcome: Record
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome = {"value": ask()}
        except (AttributeError, ValueError) as refusal:
            outcome = {"refusal": str(refusal), "is_absent": isinstance(refusal, AttributeError)}
    messages = (str(own.message) for own in caught if issubclass(own.category, UserWarning))
    return outcome | {"warnings": list(dict.fromkeys(messages))}
