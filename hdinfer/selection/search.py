"""The one route from a problem and its settings to a selection, with or without splitting."""

import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdinfer._messages import check_choice, counted, warn
from hdinfer._progress import progress_bar
from hdinfer._typing import Array, Seed, Tick
from hdinfer.design.effects import Layout
from hdinfer.families.sampling_weights import weight_unit
from hdinfer.fitting.glm import reported_coefficients
from hdinfer.problem import Problem
from hdinfer.selection.cofactors import whitened
from hdinfer.selection.joint.marginal import select_marginally, select_on_halves
from hdinfer.selection.joint.search import select_jointly
from hdinfer.selection.lasso.screened import select_penalized
from hdinfer.selection.path import Path, Settings
from hdinfer.selection.spaces import glm_space, least_squares_space
from hdinfer.selection.stepwise.beamforming import RowCovariance, row_covariance
from hdinfer.selection.stepwise.search import select_multivariate
from hdinfer.selection.stepwise.wilks import WilksCriteria


@dataclass(frozen=True)
class Search:
    """A finished search. Under splitting, `halves` holds the rows that selected and the rows held out."""

    problem: Problem
    settings: Settings
    path: Path
    halves: tuple[Array, Array] | None
    #: For what is drawn after the search.
    seed: int

    @property
    def rows(self) -> Array:
        """Those that selected."""
        return np.arange(self.problem.sample.n_rows) if self.halves is None else self.halves[0]

    @property
    def searched(self) -> Problem:
        """The problem on those rows. For a half, that takes a pass."""
        return self.problem if self.halves is None else self.problem.subset(self.rows)

    def row_covariance(self) -> RowCovariance:
        if (method := self.settings.method) not in ("snr", "power", "snr+forward"):
            raise AttributeError(
                f"method={method!r} estimates no covariance between rows. "
                "Only 'snr', 'power' and 'snr+forward' do, from two or more responses."
            )
        return row_covariance(least_squares_space(self.searched).responses, self.settings.threshold)

    def penalized_coefficients(self) -> tuple[Layout, Array]:
        """The selected terms' columns in the rows that selected, and their shrunken coefficients in user units."""
        part, predictor = self.problem.subset(self.rows, with_candidates=False), self.path.penalized_predictor
        if predictor is None or part.family is None:
            raise AttributeError("Only the results of fit_regularized() have penalized_params.")
        layout = part.layout([values[self.rows] for values in part.sample.candidates.values(self.path.selected)])
        if part.sample.relations is None:
            coordinates = predictor @ part.family.stacked(layout.basis)
        else:
            coordinates = whitened(self.searched).coordinates(predictor, layout.basis)
        return layout, layout.to_user() @ reported_coefficients(part.family, layout, coordinates)


def search(problem: Problem, settings: Settings, inference: str, rng: Seed, progress: bool | str) -> Search:
    generator, searched, halves = np.random.default_rng(rng), problem, None
    is_split = check_choice("inference", inference, ("refit", "split", "selective")) == "split"
    if is_split or settings.method == "split_sis":
        problem.check_splittable()
    if is_split:
        halves = problem.rows.halves(generator)
        searched = problem.subset(halves[0])
    problem.check_size(settings.size, searched.sample.n_rows)
    with progress_bar(progress, "Searching", "passes") as tick, problem.cores():
        if (unit := _weight_unit_beside_effects(searched, tick)) is not None:
            problem, searched = problem.with_weight_unit(unit), searched.with_weight_unit(unit)
        path = select(searched, settings, generator, tick)
    if settings.size is not None and len(path.selected) < settings.size:
        warn(
            f"Only {counted(len(path.selected), 'term')} could be selected, not size={settings.size}: "
            "the other candidates add nothing to them, or do not fit in the rows."
        )
    # A copy leaves the user's generator where the search left it.
    seed = rng if isinstance(rng, int | np.integer) else copy.deepcopy(generator).integers(2**63)
    return Search(problem, settings, path, halves, int(seed))


def _weight_unit_beside_effects(problem: Problem, tick: Tick) -> float | None:
    """Clear effects change which rows have large scores, and so what sampling weights are worth. None if it is moot.

    They come from a search of its own, so that the findings do not depend on how the user's was set.
    """
    if problem.family is None or not problem.family.rests_on_weight_unit:
        return None
    clear = select(problem, Settings("joint", "ebic"), np.random.default_rng(0), tick).selected
    return weight_unit(problem.family, problem.layout(problem.sample.candidates.values(clear)).basis)


def select(problem: Problem, settings: Settings, rng: np.random.Generator, tick: Tick = None) -> Path:
    if problem.family is None:
        plain = least_squares_space(problem, tick, cache=True)
        if settings.by_wilks and settings.criterion in ("bic", "hbic"):
            plain = replace(plain, wilks=WilksCriteria.of(problem))
        return select_multivariate(plain, settings, rng)
    # The joint search keeps what it needs of the candidates by itself.
    space = glm_space(problem, rng, tick, cache=settings.method != "joint")
    if not space.candidates.n_usable or space.base_fit.deviance <= space.family.exact_deviance:
        return Path.empty(space.candidates)
    screen = select_jointly if settings.method == "joint" else partial(select_marginally, prune=select_penalized)
    if settings.method == "split_sis":
        halves = [glm_space(problem.subset(rows), rng, tick) for rows in problem.rows.halves(rng)]
        screen = partial(select_on_halves, halves=halves)
    if settings.penalty is None or settings.criterion is None:
        return screen(space, settings)
    size = space.usual_size if settings.max_size is None else settings.max_size
    screened = screen(space, replace(settings, criterion=None, size=size, max_size=None))
    return select_penalized(space, screened, settings.penalty, settings.criterion, settings.concavity)
