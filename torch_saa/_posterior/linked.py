"""The posterior of s = link(u), from the Gaussian one of u."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._operators.checks import fingerprint
from .._operators.operator import Operator
from .._support.cache import Cache
from .._support.inputs import probability
from .._support.links import Link
from .._support.memory import blocks
from .._support.random import draw_count, generator
from .posterior import Posterior, kriging_step, thresholds
from .sampled import SampledPosterior
from .view import OfBlock, View, Views, prior_samples

# From this variance of u on, the mean of exp(u) is over e² times its median.
_SKEWED = 4.0
# The range of more samples than this holds 98 % of their distribution.
_FEW = 100
# This many halvings reach the rounding of float64.
_BISECTIONS = 54


class _LinkedSamples:
    """The `Samples` of the quantities of `views`, pushed through `link`.

    The Gaussian samples of u fit the data only under the linearised link. What the true link adds
    to them would widen a sum far beyond what the data allow. So for sums, each sample takes the one
    Gauss–Newton step that brings it back to the data, as in randomise-then-optimise.
    """

    def __init__(self, views: Views, link: Link) -> None:
        self._views = views
        self._latent = Posterior(views)
        self._link = link
        self._cache = Cache()

    def size(self) -> int:
        return len(self._latent.mean)

    def expectation(self) -> Tensor:
        variance = self._latent.variance
        if self._link.is_exponential and (count := int((variance > _SKEWED).sum())):
            warnings.warn(
                f"The data leave {count} values free by a factor of over 50, so their mean rests "
                "on rare large samples. For a typical field, use posterior.quantile(0.5), and for "
                'a better mean, method="mcmc".',
                stacklevel=3,
            )
        return self._link.moments(self._latent.mean, variance)[0]

    def effective_sample_size(self) -> float:
        return self._views.current().conditioning.num_stored

    def prior_samples(self) -> Tensor:
        posterior = self._views.current().conditioning
        count, seed = posterior.num_stored, posterior.options.seed
        found = prior_samples(posterior.system.prior, self._views.steps, count, seed)
        return self._link.function(found)

    def has_converged(self) -> bool:
        return self._latent.converged

    def hyperparameters(self) -> dict[str, Tensor]:
        return self._latent.hyperparameters

    def new_samples(
        self, count: int, seed: int | None, mapped: Callable[[Tensor], Tensor] | None
    ) -> Tensor:
        if mapped is None:
            return self._link.function(self._latent.sample(count, seed=seed))
        return self._views.ask(lambda view: self._corrected(view, count, seed, mapped))

    def stored_samples(
        self, maps: tuple[Operator, ...], mapped: Callable[[Tensor], Tensor]
    ) -> Tensor:
        posterior = self._views.current().conditioning
        count, seed, name = posterior.num_stored, posterior.options.seed, tuple(map(id, maps))
        sources = posterior, maps, tuple(map(fingerprint, maps))
        return self._cache.get(
            name, sources, lambda: self.new_samples(count, seed, mapped if maps else None)
        )

    def _corrected(
        self, view: View, count: int, seed: int | None, mapped: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """(count, p) `mapped` of samples that have been brought back to the data."""
        posterior, system = view.conditioning, view.conditioning.system
        assert system.expansion is not None
        point, value, slope = (x[:, None] for x in system.expansion)
        rng = system.workspace.group.broadcast(generator(seed))
        count, plain, corrected = draw_count(count, value[0], "count"), [], []
        for block in blocks(count, max(system.forward.shape)):
            fields, quantities = view.joint_sample(rng, block.stop - block.start)
            remainders = self._link.function(fields) - value - slope * (fields - point)
            steps = slope * posterior.response(system.layout.forward.times(remainders))
            plain.append(mapped(self._link.function(quantities).T))
            corrected.append(plain[-1] - mapped(view.extension.matrix.times(steps).T))
        # A linear step knows nothing of the link's bounds, which the plain samples respect.
        values = torch.cat(corrected)
        return values.clamp(*torch.cat(plain).aminmax(dim=0)) if count > _FEW else values


class LinkedPosterior(SampledPosterior):
    """Each single value's distribution follows from its Gaussian. Sums of them need samples."""

    def __init__(self, views: Views, link: Link) -> None:
        super().__init__(_LinkedSamples(views, link))
        self._views = views
        self._latent = Posterior(views)
        self._link = link

    @property
    def latent(self) -> Posterior:
        return self._latent

    @property
    def variance(self) -> Tensor:
        return self._link.moments(self._latent.mean, self._latent.variance)[1]

    @property
    def variance_error(self) -> Tensor:
        raised = self._latent.variance + self._latent.variance_error
        return (self._link.moments(self._latent.mean, raised)[1] - self.variance).abs()

    @property
    def resolution(self) -> LinearOperator:
        return self._latent.resolution

    def cdf(self, x: Any) -> Tensor:
        mean, link = self._latent.mean, self._link
        limits, spread = thresholds(x, mean), self._latent.stddev * link.slope(0 * mean[:1]).sign()
        # Bisection inverts any monotonic link. Its steps halve, from 8 standard deviations.
        scores = torch.zeros_like(mean)
        for step in 8 * 0.5 ** np.arange(_BISECTIONS):
            scores += step * (2 * (link.function(mean + scores * spread) <= limits).to(mean) - 1)
        return torch.special.ndtr(scores)

    def quantile(self, q: Any) -> Tensor:
        level = probability(q, "q")
        is_rising = bool(self._link.slope(self._latent.mean[:1] * 0) > 0)
        return self._link.function(self._latent.quantile(level if is_rising else 1 - level))

    def at(self, locations: Any, *, covariates: Any = None, scale: Any = None) -> Posterior:
        prior = self._views.current().conditioning.system.prior
        step = kriging_step(prior, locations, covariates, scale)
        return LinkedPosterior(self._views.then(step), self._link)

    def block(self, name: str) -> Posterior:
        return LinkedPosterior(self._views.then(OfBlock(name)), self._link)

    def _prior_variance(self) -> Tensor:
        mean, variance = self._views.ask(lambda view: (view.prior_mean(), view.prior_variance))
        return self._link.moments(mean, variance)[1]

    def __repr__(self) -> str:
        return f"The link of {self._latent!r}"
