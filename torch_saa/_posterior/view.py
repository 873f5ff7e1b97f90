"""The quantities that a `Posterior` is of, at one θ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from .._domains.extension import Extension
from .._operators.checks import fingerprint
from .._operators.matrices import Identity, Sparse
from .._operators.operator import Operator
from .._operators.psi import Congruence
from .._priors.prior import Prior
from .._support.cache import Cache
from .._support.inputs import option
from .._support.memory import limited_to
from .._support.modes import plain_modes
from .._support.random import gaussian, generator
from .conditioning import Conditioning
from .resolution import resolution_diagonal
from .variance import prior_variance_of, variance_of


@dataclass(frozen=True)
class Quantities:
    """The quantities that `extension` makes of the unknowns.

    Attributes:
        prior: Theirs, if they are the values of the whole prior or of one of its blocks.
        rows: Which unknowns they are, if they are those of a block.
    """

    extension: Extension
    prior: Prior | None
    rows: np.ndarray | None = None

    @classmethod
    def after(
        cls, prior: Prior, steps: tuple[Derivation, ...], identity: Operator | None = None
    ) -> Quantities:
        """Those that `steps` make of the unknowns of `prior`, at its present θ."""
        identity = Identity(prior.mean[:0], order=prior.size) if identity is None else identity
        return reduce(lambda found, x: x.apply(found), steps, cls(Extension(identity), prior))


@plain_modes
@torch.no_grad()
def prior_samples(prior: Prior, steps: tuple[Derivation, ...], count: int, seed: int) -> Tensor:
    """(count, p) samples of what `steps` make of the unknowns, before any data."""
    rng, mean = generator(seed), prior.mean[:, None]
    extension = Quantities.after(prior, steps).extension
    return extension.sampled(mean + prior.sampler()(rng, count), mean, rng).T


class Views:
    """The `View` of what `steps` make of a model's unknowns, for the θ that it has at each call."""

    def __init__(
        self, source: Callable[[], Conditioning], steps: tuple[Derivation, ...] = ()
    ) -> None:
        self._source, self.steps, self._cache = source, steps, Cache()
        if steps:
            # Mistakes show here, and not at the first use.
            self.current()

    def then(self, step: Derivation) -> Views:
        return Views(self._source, (*self.steps, step))

    @plain_modes
    @torch.no_grad()
    def current(self) -> View:
        posterior = self._source()
        maps = (fingerprint(x.operator) for x in self.steps if isinstance(x, Predict))

        def build() -> View:
            found = Quantities.after(posterior.system.prior, self.steps, posterior.identity)
            return View(posterior, found.extension, found.rows)

        with limited_to(posterior.system.workspace.memory_limit):
            return self._cache.get("view", (posterior, *maps), build)

    @plain_modes
    @torch.no_grad()
    def ask[T](self, question: Callable[[View], T]) -> T:
        """Answer a `question` about the current view, under its model's memory limit."""
        view = self.current()
        with limited_to(view.conditioning.system.workspace.memory_limit):
            return question(view)


@dataclass(frozen=True)
class View:
    """The Gaussian posterior of the `Quantities` with this `extension` and these `rows`."""

    conditioning: Conditioning
    extension: Extension
    rows: np.ndarray | None

    def mean(self) -> Tensor:
        """(p,), or (B, p) for a batch."""
        posterior, offset = self.conditioning, self.extension.offset
        prior_mean = posterior.conditioned.prior_mean[:, None]
        values = self.extension.of(posterior.means, prior_mean).T.squeeze(0)
        return values if offset is None else values + offset

    @cached_property
    def variance_and_error(self) -> tuple[Tensor, Tensor]:
        posterior = self.conditioning
        if self.rows is not None and len(self.rows) > posterior.num_samples:
            # The whole field has quicker estimators than any list of functionals.
            variance, error = (x[self.rows] for x in variance_of(posterior, posterior.identity))
        else:
            variance, error = variance_of(posterior, self.extension.matrix)
        return variance + self._trend_root.square().sum(dim=1) + self._kriging_variance, error

    def prior_mean(self) -> Tensor:
        """(p,) at the coefficients that the posterior uses."""
        mean, offset = self.conditioning.conditioned.prior_mean[:, None], self.extension.offset
        return self.extension.of(mean, mean)[:, 0] + (0 if offset is None else offset)

    @cached_property
    def prior_variance(self) -> Tensor:
        """(p,) at a known mean."""
        posterior = self.conditioning
        if self.rows is not None:
            return prior_variance_of(posterior, posterior.identity)[self.rows]
        return prior_variance_of(posterior, self.extension.matrix) + self._kriging_variance

    @cached_property
    def resolution_diagonal(self) -> tuple[Tensor, Tensor]:
        if self.extension.matrix is not self.conditioning.identity:
            raise ValueError("Only the resolution of the whole field has a diagonal. Index that.")
        return resolution_diagonal(self.conditioning)

    def covariance_times(self, columns: Tensor) -> Tensor:
        """The covariance times `columns` (p, k)."""
        matrix, rest, root = self.extension.matrix, self.extension.remainder, self._trend_root
        result = matrix.times(self.conditioning.covariance_times(matrix.t_times(columns)))
        if rest is not None:
            result = result + Congruence(rest.matrix, self._remainder_covariance).times(columns)
        return result + root @ (root.T @ columns)

    def sample(self, rng: np.random.Generator, count: int) -> Tensor:
        """(count, p), or (count, B, p) for a batch, whose sets share their sample of β."""
        mean = self.mean()
        return mean + self._departures(rng, count)[2].T.reshape(count, *mean.shape)

    def joint_sample(self, rng: np.random.Generator, count: int) -> tuple[Tensor, Tensor]:
        """Samples (n, count) of the unknowns, and the quantities (p, count) that go with them."""
        posterior, (fields, white, values) = self.conditioning, self._departures(rng, count)
        fields = fields + posterior.means + posterior.trend_root[0] @ white
        return fields, values + self.mean()[:, None]

    def _departures(self, rng: np.random.Generator, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Those from the mean: of the unknowns at a known β, of the whitened β, and of it all."""
        rest, root = self.extension.remainder, self._trend_root
        copies = self.conditioning.system.copies
        fields = self.conditioning.centred_samples(rng, count * copies)
        white = gaussian(rng, root.shape[1], count, root)
        values = self.extension.matrix.times(fields) + (root @ white).repeat_interleave(copies, 1)
        if rest is not None:
            values += rest.matrix.times(rest.sampler()(rng, count * copies))
        return fields, white, values

    @cached_property
    def _trend_root(self) -> Tensor:
        """(p, any) a root of the covariance that the error of β adds."""
        roots, matrix = self.conditioning.trend_root, self.extension.matrix
        return self.extension.of(*roots) if roots.shape[2] else matrix.zeros(matrix.shape[0], 0)

    @cached_property
    def _kriging_variance(self) -> Tensor | float:
        if (rest := self.extension.remainder) is None:
            return 0.0
        if rest.variances is not None:
            return rest.variances
        return Congruence(rest.matrix, self._remainder_covariance).diagonal()

    @cached_property
    def _remainder_covariance(self) -> Operator:
        assert self.extension.remainder is not None
        return self.extension.remainder.covariance()


@dataclass(frozen=True)
class Predict:
    """See `Posterior.predict`."""

    operator: Operator

    def apply(self, view: Quantities) -> Quantities:
        check_width(self.operator, view.extension.matrix.shape[0])
        return Quantities(view.extension.then(self.operator), None)


@dataclass(frozen=True)
class At:
    """See `Posterior.at`."""

    locations: Tensor
    given: dict[str, Tensor]

    def apply(self, view: Quantities) -> Quantities:
        if view.prior is None:
            raise ValueError(
                "These quantities have no domain. Call at() on the posterior of the field."
            )
        extension = view.prior.extension(self.locations, **self.given)
        return Quantities(extension.after(view.extension.matrix), None)


@dataclass(frozen=True)
class OfBlock:
    """See `Posterior.block`."""

    name: str

    def apply(self, view: Quantities) -> Quantities:
        if view.prior is None or not (blocks := view.prior.blocks()):
            raise ValueError("These quantities have no blocks. Those come from a BlockPrior.")
        rows, prior = blocks[option(self.name, "name", tuple(blocks))]
        extension = view.extension.then(Sparse.selection(rows, view.prior.size))
        return Quantities(extension, prior, rows if view.rows is None else view.rows[rows])


Derivation = Predict | At | OfBlock


def check_width(L: Operator, width: int, name: str = "L") -> None:
    """Refuse functionals of another number of quantities."""
    if L.shape[1] != width:
        raise ValueError(f"{name} must have {width} columns, but has shape {tuple(L.shape)}.")
