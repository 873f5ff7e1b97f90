"""The posterior under `method="mcmc"`: a model's chains, and the quantities made from them."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from torch import Tensor

from .._mcmc.approximation import Approximation
from .._mcmc.chains import MarkovChains
from .._mcmc.diagnostics import Mixing
from .._operators.operator import Operator
from .._posterior.conditioning import Conditioning, PosteriorOptions
from .._posterior.posterior import Posterior, kriging_step
from .._posterior.sampled import SampledPosterior
from .._posterior.view import Derivation, OfBlock, Quantities, prior_samples
from .._support.cache import Cache
from .._support.errors import ConvergenceWarning
from .._support.inputs import integer
from .._support.modes import plain_modes
from .._support.random import draw_count, generator
from .._support.state import frozen, restored
from .._system.trends import Trends, keep_trends
from .hyperspace import WeakHyperprior
from .parts import forward_map_of, latent_weights, linearization_of, problem_of, sources_of


@dataclass(frozen=True, eq=False)
class _Stored:
    """The k samples of one run, chain after chain.

    Attributes:
        thetas: (k, K) coordinates in `space`.
        fields: (k, n) the values of u.
        coefficients: (k, p) the free ones of `trends`.
    """

    space: WeakHyperprior
    trends: Trends
    thetas: np.ndarray
    fields: Tensor
    coefficients: Tensor
    mixing: Mixing

    def visited(self) -> Iterator[list[int]]:
        """Put the model at each stored θ in turn, and yield the numbers of its samples."""
        for theta, numbers in groupby(range(len(self.thetas)), lambda i: tuple(self.thetas[i])):
            with self.space.at(np.array(theta)):
                yield list(numbers)


@dataclass(frozen=True, eq=False)
class _ChainSamples:
    """The `Samples` of what `steps` make of the field of `model`: of s, or of u if `is_latent`."""

    model: Module
    options: PosteriorOptions
    cache: Cache
    steps: tuple[Derivation, ...] = ()
    is_latent: bool = False

    def size(self) -> int:
        return Quantities.after(self.model.prior, self.steps).extension.matrix.shape[0]

    def expectation(self) -> Tensor:
        return self._values().mean(dim=0)

    def stored_samples(
        self, maps: tuple[Operator, ...], mapped: Callable[[Tensor], Tensor]
    ) -> Tensor:
        return mapped(self._values())

    def effective_sample_size(self) -> float:
        return self._stored().mixing.effective

    def new_samples(
        self, count: int, seed: int | None, mapped: Callable[[Tensor], Tensor] | None
    ) -> Tensor:
        if integer(count, "count") > len(values := self._values()):
            longer = replace(self, options=replace(self.options, num_samples=count))
            return longer.new_samples(count, seed, mapped)
        chosen = values[generator(seed).permutation(len(values))[:count].tolist()]
        return chosen if mapped is None else mapped(chosen)

    def prior_samples(self) -> Tensor:
        count = len(self._values())
        return self._linked(prior_samples(self.model.prior, self.steps, count, self.options.seed))

    def has_converged(self) -> bool:
        return self._stored().mixing.has_converged

    @plain_modes
    @torch.no_grad()
    def hyperparameters(self) -> dict[str, Tensor]:
        stored = self._stored()

        def collect() -> dict[str, Tensor]:
            found = []
            with restored(self.model):
                for number in (x for numbers in stored.visited() for x in numbers):
                    coefficients = stored.coefficients[number]
                    keep_trends(stored.trends.fitted(coefficients, coefficients))
                    found.append(self.model.hyperparameters())
            columns = {name: np.array([x[name] for x in found]) for name in found[0]}
            return {name: torch.from_numpy(x) for name, x in columns.items()}

        return {x: y.clone() for x, y in self.cache.get("theta", stored, collect).items()}

    @plain_modes
    @torch.no_grad()
    def _values(self) -> Tensor:
        """(k, p) the quantities in each stored sample."""
        stored = self._stored()
        name = tuple(map(id, self.steps))
        values = self.cache.get(name, (stored, self), lambda: self._derived(stored))
        return self._linked(values)

    def _linked(self, values: Tensor) -> Tensor:
        link = getattr(forward_map_of(self.model).linearization, "link", None)
        return values if link is None or self.is_latent else link.function(values)

    def _derived(self, stored: _Stored) -> Tensor:
        """Krige each sample with its own θ and its own mean."""
        if not self.steps:
            return stored.fields
        prior, trends, rng, parts = (
            self.model.prior,
            stored.trends,
            generator(self.options.seed),
            [],
        )
        for numbers in stored.visited():
            extension = Quantities.after(prior, self.steps).extension
            shifts = trends.design @ (stored.coefficients[numbers] - trends.coefficients).T
            means = prior.mean[:, None] + shifts
            parts.append(extension.sampled(stored.fields[numbers].T, means, rng).T)
        return torch.cat(parts)

    @plain_modes
    @torch.no_grad()
    def _stored(self) -> _Stored:
        model, options = self.model, self.options
        sources = sources_of(model, problem_of(model)), options
        name = MarkovChains, options.num_samples
        return forward_map_of(model).cache.get(name, sources, lambda: _run(model, options))


class ChainPosterior(SampledPosterior):
    """The posterior of a field, or of a part of one, from Markov chains."""

    def __init__(self, samples: _ChainSamples) -> None:
        super().__init__(samples)
        self._samples = samples
        # Mistakes in the steps show here, and not after the run.
        samples.size()

    @property
    def latent(self) -> Posterior:
        return ChainPosterior(replace(self._samples, is_latent=True))

    def at(self, locations: Any, *, covariates: Any = None, scale: Any = None) -> Posterior:
        return self._then(kriging_step(self._samples.model.prior, locations, covariates, scale))

    def block(self, name: str) -> Posterior:
        return self._then(OfBlock(name))

    def _then(self, step: Derivation) -> Posterior:
        return ChainPosterior(replace(self._samples, steps=(*self._samples.steps, step)))


def sampled_posterior(model: Module, options: PosteriorOptions) -> Posterior:
    """See `InverseModel.posterior`. The chains run when a value is first read."""
    _check(model)
    return ChainPosterior(_ChainSamples(model, options, Cache()))


def _check(model: Module) -> None:
    if model.train_targets.ndim > 1 or forward_map_of(model).group.shared:
        raise ValueError(
            'method="mcmc" takes one data set on one process. Build such a model, or use the '
            "default posterior."
        )


def _run(model: Module, options: PosteriorOptions) -> _Stored:
    _check(model)
    problem = problem_of(model)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        # The chains correct a first approximation that has not converged.
        at = linearization_of(model, problem, options.request, averaged=True)[0]
    with frozen(latent_weights(model)):
        space = WeakHyperprior(model, at)
    with restored(model), frozen(space.means):
        approximation = Approximation.of(problem, at, options)
        if len(space.start) and not approximation.can_move:
            warnings.warn(
                "Sampling the hyperparameters would be too costly here, so they are held at their "
                "present values. The intervals leave out their uncertainty.",
                stacklevel=2,
            )
        system = problem.system(at)
        count = Conditioning(system, options).num_stored
        count = draw_count(count, problem.prior.mean, "num_samples")
        chains = MarkovChains(space, approximation, count, generator(options.seed))
    if not chains.mixing.has_converged:
        warnings.warn(
            f"The chains have not mixed: R-hat is {chains.mixing.r_hat:.2f}, and the effective "
            f"sample size {chains.mixing.effective:.0f}. Raise num_samples for a longer run, or "
            "fix hyperparameters that you know.",
            ConvergenceWarning,
            stacklevel=2,
        )
    thetas = np.concatenate(chains.trace.thetas.swapaxes(0, 1))
    unknowns, size = chains.trace.unknowns.transpose(0, 1).flatten(0, 1), problem.prior.size
    trends = system.trends.held() if options.mean_uncertainty is False else system.trends
    return _Stored(space, trends, thetas, unknowns[:, :size], unknowns[:, size:], chains.mixing)
