"""One response's linear mixed model, by restricted maximum likelihood."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from hdinfer._linalg import COLLINEAR, TINY
from hdinfer._typing import Array
from hdinfer.design.relations import Spectrum, weighted_gram
from hdinfer.design.whitening import Whitener
from hdinfer.pvalues.kenward_roger import f_approximation

#: A source's place is log(1 + its variance over the residual's). That is smooth at zero, and spans any ratio.
_GRID = np.array([0.0, 0.1, 0.3, 0.7, 1.5, 3.0, 6.0, 12.0, 25.0])
_PLACE_TOLERANCE = 1e-7
#: The step of numerical derivatives. A place nearer than this to an end of its range counts as known.
_STEP = 1e-3
#: A criterion that varies by less than this over the whole grid cannot tell the source from the fixed terms.
_FLAT = 1e-6
_AS_GOOD_AS_INFINITE = 1e9
#: A place at which the residual has all but vanished, and the share of the rows that may tie by chance.
_FAR, _FEW_TIES = 16.0, 0.05
#: Beyond this place the residual is a fraction of a percent of the variance.
_SLIGHT = 6.0
#: With even one degree of freedom of its own, a residual e times as large raises the criterion by 1 / e.
_UNINFORMED_RISE = 0.1
#: A negative variance may take up to this share of the residual's, in the direction where it takes most.
_MOST_TAKEN = 0.75


class Solution(NamedTuple):
    #: -2 restricted log-likelihood, less a constant.
    criterion: float
    coefficients: Array
    scale: float
    covariance: Array


class Uncertainty(NamedTuple):
    """The coefficients' covariance at the estimated variances, and how it moves with each of their errors."""

    covariance: Array
    slopes: list[Array]
    scale_df: float

    def degrees_of_freedom(self, functions: Array) -> Array:
        """Satterthwaite's, for each row of `functions`: few clusters say little about a term that is theirs."""

        def variances(covariance: Array) -> Array:
            return np.einsum("ij,ij->i", functions @ covariance, functions)

        own = np.maximum(variances(self.covariance), TINY)
        noise = sum(((variances(slope) / own) ** 2 for slope in self.slopes), np.zeros(len(functions)))
        return 1 / np.clip(noise / 2 + 1 / self.scale_df, 1 / _AS_GOOD_AS_INFINITE, 1.0)


class Reml:
    """The scale is one unless `free_scale`. A `ridge` applies to every coefficient.

    A column with a positive `penalty` has a random coefficient, of variance scale / penalty. The other `columns` must
    be independent. If `signed`, the first source's variance may be negative: related rows then differ more than others.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        columns: Array,
        response: Array,
        free_scale: bool = True,
        ridge: float = 0.0,
        penalty: Array | float = 0.0,
        *,
        signed: bool = False,
    ) -> None:
        self._spectrum, self.free_scale = spectrum, free_scale
        self._ridge = (ridge + penalty) * np.eye(columns.shape[1])
        self.df = len(columns) - columns.shape[1] + int(np.count_nonzero(penalty))
        weighted, response = columns * spectrum.root[:, None], response * spectrum.root
        # Working from the ordinary fit keeps the digits that a large effect would take.
        self._start = np.linalg.solve(weighted.T @ weighted + self._ridge, response @ weighted)
        both = np.column_stack([weighted, response - weighted @ self._start])
        self._both = None if spectrum.drift is None else both / spectrum.root[:, None]
        self._along = spectrum.vectors.T @ both
        both = both - spectrum.vectors @ self._along
        self._outside, self._indicated = both.T @ both, spectrum.indicators.T @ both
        self._outside[:-1, :-1] += self._ridge
        self._outside[-1, -1] += self._start @ self._ridge @ self._start
        self._outside[-1, -1] += 0.0 if spectrum.drift is None else spectrum.drift.added_squares
        self._outside[-1, :-1] = self._outside[:-1, -1] = self._outside[-1, :-1] - self._ridge @ self._start
        #: The places that are not estimated here; zero for the others.
        self._held = np.zeros(len(spectrum.variances))
        if (drift := spectrum.drift) is not None and drift.ratio is not None:
            self._held[drift.source] = np.log1p(drift.ratio * spectrum.variances[drift.source])
        self.places = self._best_places() if self._held.any() else self._with_some_residual(self._best_places())
        if signed and not self.places[0]:
            self.places = self._below_zero(self.places)
        self.solution = self.at(self.places)
        self.whitener = Whitener(spectrum, self.ratios(self.places))

    def ratios(self, places: Array) -> Array:
        return np.expm1(places) / self._spectrum.variances

    def at(self, places: Array) -> Solution:
        gram, log_determinant = self._forms(self.ratios(places))
        inverse = np.linalg.inv(gram[:-1, :-1])
        step = inverse @ gram[:-1, -1]
        squares = max(gram[-1, -1] - step @ gram[:-1, -1], TINY)
        scale = squares / self.df if self.free_scale else 1.0
        criterion = log_determinant + np.linalg.slogdet(gram[:-1, :-1])[1] + self.df * np.log(scale) + squares / scale
        return Solution(criterion, self._start + step, scale, scale * inverse)

    @property
    def log_determinant(self) -> float:
        """Of the weighted rows' covariance over the scale."""
        return self._forms(self.whitener.ratios)[1]

    @cached_property
    def covariance(self) -> Array:
        """Of the coefficients, allowing for how they move with the estimated variances: the observed information."""
        slopes = np.array([slope.coefficients for slope in self._slopes]).reshape(len(self._slopes), len(self._start))
        return self.solution.covariance + slopes.T @ slopes

    @property
    def share_errors(self) -> Array:
        """The standard error of each source's share of the variance; NaN if the likelihood has no curvature."""
        places = np.maximum(self.places, 2 * _STEP)
        hessian = self._curvature(places, _STEP * np.eye(len(places))) / _STEP**2
        if np.linalg.eigvalsh(hessian)[0] <= self._flat / _STEP:
            return np.full(len(places), np.nan)
        total = 1 + np.expm1(places).sum()
        slopes = (np.eye(len(places)) - np.expm1(places)[:, None] / total) * np.exp(places) / total
        return np.sqrt(2 * np.diag(slopes @ np.linalg.solve(hessian, slopes.T)))

    @cached_property
    def uncertainty(self) -> Uncertainty:
        slopes = [slope.covariance for slope in self._slopes]
        return Uncertainty(self.solution.covariance, slopes, self.df if self.free_scale else np.inf)

    def joint_test(self, functions: Array) -> tuple[float, float]:
        """For uncorrelated functions: a factor on their F statistic, and its denominator's degrees of freedom.

        A few variances err in each function alike (Fai and Cornelius 1996). A form of covariance errs in many ways.
        """
        if self._spectrum.drift is None:
            return 1.0, 1 / np.mean(1 / self.uncertainty.degrees_of_freedom(functions))
        unit = np.linalg.solve(np.linalg.cholesky(functions @ self.solution.covariance @ functions.T), functions)
        of_scale = np.sqrt(2 * self.free_scale / self.df) * np.eye(len(unit))
        return f_approximation(np.array([of_scale, *(unit @ slope.covariance @ unit.T for slope in self._slopes)]))

    def cost_of_assuming(self, functions: Array, others: Array) -> float:
        """The factor on the variance of some standardised functions, if they were made independent of `others`.

        That takes an estimated regression on them. Its error counts twice: it also lowers the estimated variance.
        """
        squares = sum(np.sum((functions @ slope.covariance @ others.T) ** 2) for slope in self._slopes)
        return 1 + 2 * squares / len(functions)

    def _forms(self, ratios: Array) -> tuple[Array, float]:
        spectrum = self._spectrum
        kept = 1 / (1 + ratios[:1] * spectrum.values)
        shrunk = self._along * kept[:, None]
        gram, log_determinant = self._outside + self._along.T @ shrunk, -np.log(kept).sum()
        if not len(spectrum.owners):
            return gram, log_determinant
        (along, outside), spread = spectrum.overlaps, np.sqrt(ratios[spectrum.owners])
        inner = np.eye(len(spread)) + spread[:, None] * (outside + weighted_gram(along, kept)) * spread
        cross = spread[:, None] * (self._indicated + along.T @ shrunk)
        return gram - cross.T @ np.linalg.solve(inner, cross), log_determinant + np.linalg.slogdet(inner)[1]

    def _best_places(self) -> Array:
        places = self._held.copy()
        if not self._outside[-1, -1] + np.sum(self._along[:, -1] ** 2) > 0:
            return places
        is_told = np.array([not held and self._move(places, source) for source, held in enumerate(self._held)], bool)
        if is_told.sum() > 1:
            bounds = list(zip(self._held, np.where(is_told, _GRID[-1], self._held), strict=True))
            options = {"ftol": 1e-14, "gtol": _PLACE_TOLERANCE}
            return scipy.optimize.minimize(
                lambda point: self.at(point).criterion, places, jac="3-point", bounds=bounds, options=options
            ).x
        return places

    def _with_some_residual(self, places: Array) -> Array:
        """The places, unless they leave no residual merely because the columns fit all differences within clusters.

        Those differences would then pass for exact, and so would the coefficients. Such a residual is raised by one
        standard error, which is where the criterion has risen by one.
        """
        if not places.size or places.max() < _SLIGHT or (places[0] >= _SLIGHT and self._spectrum.spans_all_contrasts):
            return places

        def moved(log_factor: float) -> Array:
            return np.log1p(np.expm1(places) * np.exp(-log_factor))

        def rise(log_factor: float) -> float:
            return self.at(moved(log_factor)).criterion - lowest

        # Beyond the grid's last inner point, rounding hides that the criterion is flat.
        nearest, farthest = max(places.max() - _GRID[-2], 0.0), places.max() + _SLIGHT
        lowest = self.at(moved(nearest)).criterion
        if abs(rise(nearest + 1)) > _UNINFORMED_RISE:
            return places
        if rise(farthest) <= 1:
            return np.zeros_like(places)
        return moved(scipy.optimize.brentq(lambda step: rise(step) - 1, nearest, farthest, xtol=_PLACE_TOLERANCE))

    def _below_zero(self, places: Array) -> Array:
        """The places with the first source at its best negative one, if the data can tell that from zero."""
        spectrum, others = self._spectrum, places[1:]
        bounds = np.log1p(-_MOST_TAKEN * spectrum.variances[0] / spectrum.values.max()), 0.0
        found = scipy.optimize.minimize_scalar(
            lambda place: self.at(np.r_[place, others]).criterion, bounds=bounds, options={"xatol": _PLACE_TOLERANCE}
        )
        return np.r_[found.x, others] if self.at(places).criterion - found.fun > self._flat else places

    @property
    def _flat(self) -> float:
        return _FLAT * max(1.0, self.df / 1000)

    def _move(self, places: Array, source: int) -> bool:
        """Put one source at its best place given the others; False if the data cannot tell."""

        def criterion(place: float) -> float:
            places[source] = place
            return self.at(places).criterion

        heights = np.array([criterion(place) for place in _GRID[:-2]])
        if np.ptp(heights) < self._flat:
            places[source] = 0.0
            return False
        best = int(heights.argmin())
        if best == len(heights) - 1 and 1 <= round(criterion(_FAR) - criterion(_FAR + 1)) <= 1 + _FEW_TIES * self.df:
            # Each tie between related rows lowers the criterion for ever, at a slope of one. Only a dip before counts.
            if not len(rises := np.flatnonzero(np.diff(heights) > 0)):
                places[source] = 0.0
                return False
            best = int(rises[0])
        bracket = _GRID[max(best - 1, 0)], _GRID[best + 1 if best + 1 < len(heights) else -1]
        found = scipy.optimize.minimize_scalar(criterion, bounds=bracket, options={"xatol": _PLACE_TOLERANCE})
        places[source] = found.x if found.fun < heights[0] else 0.0
        return True

    @cached_property
    def _slopes(self) -> list[Solution]:
        """How the solution changes along each independent error of the covariance, per standard error."""
        return [*self._along_places(), *self._along_drift()]

    def _along_drift(self) -> list[Solution]:
        if (drift := self._spectrum.drift) is None or self._both is None:
            return []
        (_, coefficients, scale, covariance), whiten = self.solution, self.whitener
        columns = self._both[:, :-1]
        both = np.column_stack(
            [columns @ covariance / scale, self._both[:, -1] - columns @ (coefficients - self._start)]
        )
        both = whiten(both)
        pulls, products = self._spectrum.on_knots.T @ whiten.transposed(both), both.T @ both
        by_subject, slopes = pulls.reshape(-1, len(drift.knots), both.shape[1]), []
        for error, share in zip(drift.errors * whiten.ratios[drift.source], drift.scale_errors, strict=True):
            change = pulls.T @ (error @ by_subject).reshape(pulls.shape) + share * products
            # The estimated covariance also falls short of the true one by as much as these errors add to it.
            moves = -np.sqrt(2) * change[:-1, -1]
            slopes.append(Solution(0.0, moves, share * scale, scale * change[:-1, :-1]))
        return slopes

    def _curvature(self, places: Array, moves: Array) -> Array:
        """The criterion's second differences along each two of the `moves`."""

        def difference(first: Array, second: Array) -> float:
            signs = (1, 1), (-1, -1), (1, -1), (-1, 1)
            return sum(a * b * self.at(places + a * first + b * second).criterion for a, b in signs) / 4

        return np.reshape([[difference(first, second) for first in moves] for second in moves], (len(moves),) * 2)

    def _along_places(self) -> list[Solution]:
        is_inner = (self.places > 2 * _STEP) & (self.places < _GRID[-1] - 2 * _STEP)
        moves = _STEP * np.eye(len(self.places))[is_inner & (self._held == 0)]
        values, vectors = np.linalg.eigh(self._curvature(self.places, moves))
        slopes = []
        for value, vector in zip(values, vectors.T, strict=True):
            if value > COLLINEAR:
                up, down = self.at(self.places + vector @ moves), self.at(self.places - vector @ moves)
                pairs: Iterable[tuple[Any, Any]] = zip(up, down, strict=True)
                slopes.append(Solution(*((a - b) / np.sqrt(2 * value) for a, b in pairs)))
        return slopes
