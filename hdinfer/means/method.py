"""What a test of means declares about itself, what it is given, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from hdinfer._typing import Array
from hdinfer.means.groups import Groups
from hdinfer.means.precision.asymptotic import NormalLimit
from hdinfer.means.precision.bases import Bases
from hdinfer.means.precision.estimate import Precision


@dataclass(frozen=True)
class Relabellings:
    """Rows of 0/1 marks for the first group. Row 0 is the observed labelling."""

    marks: Array
    exact: bool


@dataclass(frozen=True)
class Settings:
    method: str
    calibration: str
    equal_cov: bool
    n_resamples: int
    #: Those for all rows, and the option that they were read from, which gives other ones for fewer rows.
    bases: Bases
    bases_option: Any
    penalty: str | None
    correction: bool
    seed: int

    def rng(self, *stream: int) -> np.random.Generator:
        """It starts afresh at every call, so that the tests of single variables agree with the overall test."""
        return np.random.default_rng([self.seed, *stream])

    def relabellings(self, groups: Groups) -> Relabellings:
        """All of them if there are no more than `n_resamples` others, else that many at random."""
        labels, exact = groups.rows.relabellings(groups.labels, self.rng(), self.n_resamples)
        return Relabellings((labels == 0).astype(np.float64), exact)


class Component(NamedTuple):
    statistic: float
    pvalue: float
    sensitive_to: str


@dataclass(frozen=True)
class MeanTest:
    statistic: float
    pvalue: float
    #: The name of the reference distribution, and its moments.
    reference: str
    null_mean: float
    null_var: float
    #: Draws from the null distribution; or its scipy.stats name and arguments.
    null_draws: Array | None = None
    null_law: tuple[str, tuple[float, ...]] | None = None
    #: The resamples with the data itself, the smallest p-value that they could give, and whether they are all.
    n_draws: int = 0
    floor: float = 0.0
    exact: bool = False
    #: By name, for a test made of parts.
    components: dict[str, Component] = field(default_factory=dict)
    #: What a test that weights by the inverse correlation has fitted.
    precision: Precision | None = None
    limit: NormalLimit | None = None


class Pools(Enum):
    """When a calibration assumes one covariance for all groups."""

    ALWAYS = "always"
    IF_ASKED = "with equal_cov=True"
    NEVER = "never"


#: The function from `Groups` or `Contrasts` to the test, and what it assumes.
Calibration: TypeAlias = tuple[Callable[[Any, Settings], MeanTest], Pools]


@dataclass(frozen=True)
class Method:
    title: str
    #: By name. The first is the default.
    calibrations: Mapping[str, Calibration]
    #: Whether it takes `bases` and `penalty`. The other settings are accepted by every test.
    takes_bases: bool = False
    #: Whether it keeps its level when the groups differ in spread, unless it pools them.
    withstands_spread: bool = False

    def run(self, groups: Groups, settings: Settings) -> MeanTest:
        test, _ = self.calibrations[settings.calibration]
        return test(groups, settings)

    def assumes_equal_cov(self, calibration: str, equal_cov: bool) -> bool:
        _, pools = self.calibrations[calibration]
        return pools is Pools.ALWAYS or (pools is Pools.IF_ASKED and equal_cov)


@dataclass(frozen=True)
class Fit:
    """A test with all that it was run on, from which the follow-up tests and its power are computed."""

    groups: Groups
    method: Method
    settings: Settings
    test: MeanTest


def normal_test(statistic: float, mean: float = 0.0, variance: float = 1.0) -> MeanTest:
    spread = np.sqrt(variance)
    pvalue = special.ndtr((mean - statistic) / spread)
    return MeanTest(statistic, pvalue, "normal", mean, variance, null_law=("norm", (mean, spread)))
