"""Draw from the posterior over models of all candidates, with a few passes over them."""

from dataclasses import dataclass
from itertools import chain, cycle, islice

import numpy as np
from scipy import special

from hdinfer._ties import best_first
from hdinfer._typing import Array, Tick
from hdinfer.design.candidates import Candidates
from hdinfer.selection.posterior.agreement import FAR_BELOW, chains_agree, is_growing
from hdinfer.selection.posterior.chains import Chains
from hdinfer.selection.posterior.draws import Draws
from hdinfer.selection.posterior.membership import rivals_per_term, with_delegates
from hdinfer.selection.posterior.mode import Linearize, ascend, find_mode, firmest, log_odds_of_staying, log_posterior
from hdinfer.selection.posterior.model_prior import ModelPrior
from hdinfer.selection.posterior.working import Terms, Working

#: A model with more columns than the usual one gets fewer chains.
_N_CHAINS, _FEWEST_CHAINS, _USUAL_MODEL = 48, 6, 12
#: In sweeps.
_COOLING, _SETTLING, _SAMPLING, _LONGEST_SAMPLING = 12, 2, 16, 64
#: A set picks its members by their draws, and with fewer than this for each rival it would fit their accidents.
_DRAWS_PER_RIVAL = 20
#: Cooling rebuilds up to this many terms of the best model.
_MOST_REBUILT = 9
_FIRST_HEAT = 0.7
#: The best of the models that the chains meet as they cool, among which they may then jump.
_N_LANDMARKS = 1000
#: Sampling starts over if the chains disagree or drift, or meet a model that beats the best by these log odds.
_SURPRISE, _MAX_ATTEMPTS = 1.0, 4
#: A term is never taken out if these are its log odds of staying in the best model, and no chain lacks it.
_BEYOND_DOUBT = 12.0
#: So many draws of each chain show how high it runs.
_N_SPACED = 8


@dataclass(frozen=True)
class Posterior:
    prior: ModelPrior
    #: The most probable model that was met.
    best: Terms
    draws: Draws
    #: Whether each term of the draws stands for many candidates, and not for itself.
    is_delegate: Array
    #: Over all candidates. One that cannot be scored has NaN.
    inclusion: Array
    chains_agree: bool = True
    #: How many drawn terms compete for each place in the best model.
    n_rivals: float = 0.0

    @classmethod
    def empty(cls, prior: ModelPrior, candidates: Candidates) -> "Posterior":
        """For a response of which the kept terms leave nothing to explain."""
        none, inclusion = np.zeros(0, dtype=np.intp), np.where(candidates.usable, 0.0, np.nan)
        return cls(prior, (), Draws.of([[()]], none, none, 1), none > 0, inclusion)


def draw_posterior(linearize: Linearize, prior: ModelPrior, rng: np.random.Generator, tick: Tick) -> Posterior:
    best, working = find_mode(linearize, prior)
    if not working.terms:
        return Posterior.empty(prior, working.linear.candidates)
    sampler, n_sweeps = _Sampler(linearize, prior, best, working, rng, tick), _SAMPLING
    sampler.cool()
    for _ in range(_MAX_ATTEMPTS):
        chains, scores, delegates = sampler.settled_chains()
        n_rivals = rivals_per_term(chains.working, sampler.best)
        n_sweeps = max(n_sweeps, min(round(_DRAWS_PER_RIVAL * n_rivals / _N_CHAINS), _LONGEST_SAMPLING))
        history = chains.sweep(n_sweeps, tick)
        draws, spaced = chains.draws(history), _spaced(history, _N_SPACED)
        agree, grows = chains_agree(draws, log_posterior(chains.working, chains.prior, spaced)), is_growing(history)
        gain = sampler.follow(chains, spaced)
        if agree and not grows and gain < _SURPRISE:
            break
        if grows:
            sampler.hasten()
        n_sweeps *= 1 if agree else 2
    is_delegate, inclusion = np.isin(draws.terms, delegates), np.minimum(special.expit(scores), 1 / _N_CHAINS)
    is_own = ~is_delegate & (draws.inclusion > 0)
    inclusion[draws.terms[is_own]] = np.minimum(draws.inclusion[is_own], 1.0)
    return Posterior(prior, sampler.best, draws, is_delegate, inclusion, agree and not grows, n_rivals)


class _Sampler:
    """What one run of the chains hands to the next."""

    def __init__(
        self,
        linearize: Linearize,
        prior: ModelPrior,
        best: Terms,
        working: Working,
        rng: np.random.Generator,
        tick: Tick,
    ) -> None:
        self._linearize, self._prior, self._rng, self._tick = linearize, prior, rng, tick
        self.best, self._working = best, working
        #: The terms that stand for themselves; where the chains are; and the best models that they met, in order.
        self._own, self._models, self._met = working.terms, [best] * _N_CHAINS, [best]

    def cool(self) -> None:
        """Start the chains hot, in turn at the best model and without it. A large model is only shaken."""
        firm = self._firm([firmest(self._working, self._prior, self.best)])
        loose, models = [term for term in self.best if term not in firm], self._affordable()
        for place in range(1, len(models), 2):
            models[place] = tuple(sorted([*firm, *self._rng.permutation(loose)[_MOST_REBUILT:].tolist()]))
        first, sweep = _FIRST_HEAT / max(len(loose) / _MOST_REBUILT, 1), min(len(loose), _MOST_REBUILT) + 3
        chains = Chains(self._working, self._prior, firm, models, self._rng)
        history = chains.run(np.r_[np.linspace(first, 0, _COOLING * sweep), np.zeros(sweep)], self._tick)
        # Only small models recur, so only they serve as landmarks.
        self.follow(chains, _spaced(history, len(history) if len(loose) <= _USUAL_MODEL else _N_SPACED))

    def settled_chains(self) -> tuple[Chains, Array, Array]:
        """Chains that are ready to be sampled, every candidate's log odds from a pass, and the delegates."""
        previous, self.best = self.best, ascend(self._working, self._prior, self._met[0])
        if self.best != previous:
            self._working = self._working.centred(self._linearize(self.best), self.best, self._working.terms)
        self._rescue_stragglers()
        firm, landmarks = self._firm(self._models), list(dict.fromkeys([self.best, *self._met]))
        chains = Chains(self._working, self._prior, firm, self._affordable(), self._rng, landmarks)
        if not self._working.is_coherent:
            # Evidence that is only rough still shares the chains out among the explanations, once.
            chains.jump()
        recent = chain.from_iterable(chains.sweep(_SETTLING, self._tick)[::-1])
        scores = chains.scan(list(islice(cycle(recent), _N_CHAINS))) + self._prior.log_weights
        self._models = chains.models
        self._own = sorted({*self._own, *chain.from_iterable([*landmarks, *self._models])})
        self._working, delegates = with_delegates(self._working, self.best, self._own, scores, self._rng)
        prior = self._prior.with_delegates(*delegates)
        chains = Chains(self._working, prior, firm, self._affordable(), self._rng, landmarks)
        chains.sweep(_SETTLING, self._tick)
        return chains, scores, delegates.terms

    def follow(self, chains: Chains, models: list[Terms]) -> float:
        """Note where the chains are and the best of some `models`; and tell by how much that beats `best`."""
        met = list(dict.fromkeys([self.best, *models]))
        heights = log_posterior(chains.working, self._prior, met)
        self._models, self._met = chains.models, [met[place] for place in best_first(heights, _N_LANDMARKS)]
        return float(heights.max() - heights[0])

    def hasten(self) -> None:
        """Models that are still growing get there sooner in few chains, and may lead to a larger mode."""
        self._models = sorted(self._models, key=len)[-_FEWEST_CHAINS:]
        larger = ascend(self._working, self._prior, self._models[-1])
        if np.argmax(log_posterior(self._working, self._prior, [self._met[0], larger])):
            self._met.insert(0, larger)

    def _rescue_stragglers(self) -> None:
        """From far below, the best model's linear form may never propose the way back. Large models lie low anyway."""
        peak, *heights = log_posterior(self._working, self._prior, [self.best, *self._models])
        is_lost = (
            len(model) < len(self.best) and height < peak - FAR_BELOW - len(self.best)
            for model, height in zip(self._models, heights, strict=True)
        )
        self._models = [self.best if lost else model for model, lost in zip(self._models, is_lost, strict=True)]

    def _affordable(self) -> list[Terms]:
        """The models that get a chain. A step costs the square of their columns, and a true likelihood fits too."""
        load = max(np.mean([self._working.n_columns(model) for model in self._models]) / _USUAL_MODEL, 1.0) ** 2
        count = _N_CHAINS / load / (1 if self._working.linear.exact is None else 2)
        return self._models[: max(int(count), _FEWEST_CHAINS)]

    def _firm(self, models: list[Terms]) -> Terms:
        """The terms that are beyond doubt in the best model, and that all of some other models hold too."""
        shared, odds = set(self.best).intersection(*models), log_odds_of_staying(self._working, self._prior, self.best)
        return tuple(term for term, own in zip(self.best, odds, strict=True) if own > _BEYOND_DOUBT and term in shared)


def _spaced(history: list[list[Terms]], count: int) -> list[Terms]:
    """The chains' models at so many steps."""
    return list(chain.from_iterable(history[:: len(history) // count][:count]))
