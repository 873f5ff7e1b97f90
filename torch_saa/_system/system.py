"""All that solvers, preconditioners and posteriors receive."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._noise.noise import Noise
from .._operators.adapters import adopt
from .._operators.counting import Counted
from .._operators.matrices import Diagonal, Sparse
from .._operators.operator import Operator
from .._operators.psi import Psi
from .._operators.sampling import Sampler
from .._operators.structure import project, select_rows, stored, with_stored_frames
from .._priors.field import Field
from .._priors.prior import Prior
from .._support.errors import OPTIMISER_CURE
from .._support.precision import Precision
from .trends import Trends
from .workspace import Workspace


class Observations(NamedTuple):
    """The user's own data and noise."""

    data: Tensor
    noise: Noise


class Expansion(NamedTuple):
    """A linearised link, s ≈ `value` + `slope` (u − `point`). Each is (n,)."""

    point: Tensor
    value: Tensor
    slope: Tensor


@dataclass(frozen=True, eq=False)
class System:
    """data = A s + noise at one θ. Its `prior` and `noise_model` are the model's own modules.

    Attributes:
        forward: A (m, n), without the rows that have no datum.
        data: (m,). For a batch, this is a typical set.
        batch: (m, B) every data set, where B may be 1.
        observed: True for those rows of the user's A that have a datum.
        covariance: Q (n, n).
        noise: R (m, m).
        signal: A Q Aᵀ (m, m).
        psi: Ψ = A Q Aᵀ + R (m, m).
        trends: The prior's mean μ, and what A makes of it.
        offset: What F holds besides the Gaussian terms and the hyperpriors, in nats.
        fields: The geometry of the prior. Their kernels are its own, so they follow its θ.
        prior: The module behind Q. Its samples and its kernels are right only while it is at this
            θ.
        noise_model: The module behind R, with the same caution.
        workspace: The resources, and the cache of results that depend on A alone.
        given: The user's data and noise. A nonlinear model has pseudo-data in the fields above.
        expansion: That of the link, if the model has one.
    """

    forward: Operator
    batch: Tensor
    observed: Tensor
    covariance: Counted
    noise: Operator
    signal: Operator
    trends: Trends
    offset: Tensor | float
    fields: tuple[Field, ...]
    prior: Prior
    noise_model: Noise
    workspace: Workspace
    given: Observations
    expansion: Expansion | None = None
    psi: Psi = field(init=False)
    data: Tensor = field(init=False)
    typical: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "psi", Psi(self.signal, self.noise))
        sizes = self.batch.detach().std(dim=0) if min(self.batch.shape) > 1 else None
        typical = 0 if sizes is None else int(sizes.argsort()[len(sizes) // 2])
        object.__setattr__(self, "typical", typical)
        object.__setattr__(self, "data", self.batch[:, typical])

    @classmethod
    def build(
        cls, workspace: Workspace, data: Tensor, observed: Tensor, prior: Prior, noise: Noise
    ) -> System:
        """Build it from the present state of the parts. That takes no product with Q."""
        forward = workspace.differentiable()
        if prior.size != forward.shape[1]:
            raise ValueError(
                f"The prior has {prior.size} unknowns, but A has {forward.shape[1]} columns. "
                "For another domain, build another model."
            )
        covariance = prior_covariance(prior, workspace)
        return cls(
            forward=forward,
            batch=torch.atleast_2d(data).T,
            observed=observed,
            covariance=covariance,
            noise=noise_covariance(noise, observed, forward.shape[0]),
            signal=project(forward, covariance, workspace.group),
            trends=Trends.of(prior, forward, workspace),
            offset=noise_offset(noise, observed),
            fields=tuple(prior.fields()),
            prior=prior,
            noise_model=noise,
            workspace=workspace,
            given=Observations(data, noise),
        )

    @property
    def copies(self) -> int:
        """The number B of data sets."""
        return self.batch.shape[1]

    @property
    def precision(self) -> Precision:
        return Precision(self.data.dtype, self.workspace.rounding)

    @property
    def damping(self) -> Tensor | None:
        """(m,) the inverse standard deviations of the noise, or None if they are all equal."""
        if isinstance(self.noise, Diagonal) and self.noise.is_uniform:
            return None
        return self.noise.diagonal().detach().rsqrt()

    def for_many_products(self) -> System:
        """With the spatial block of a separable A Q Aᵀ stored, where that repays its products."""
        return replace(self, signal=with_stored_frames(self.signal))

    def on_rows(self, kept: Tensor, workspace: Workspace | None = None) -> System:
        """The problem with the data that the mask `kept` (m,) marks.

        `workspace` is that of an earlier result for the same A and mask, if there is one.
        """
        if workspace is None:
            selection = Sparse.selection(kept.cpu().numpy(), len(kept))
            rows = select_rows(selection, self.workspace.operator.to(torch.float64))
            workspace = self.workspace.with_operator(rows.to(self.data.dtype))
        forward = workspace.differentiable()
        observed = self.observed.index_fill(0, self.observed.nonzero()[~kept, 0], False)
        return replace(
            self,
            forward=forward,
            batch=self.batch[kept],
            observed=observed,
            noise=noise_covariance(self.noise_model, observed, forward.shape[0]),
            signal=project(forward, self.covariance, workspace.group),
            trends=self.trends.on_rows(kept),
            offset=noise_offset(self.noise_model, observed),
            workspace=workspace,
        )

    @property
    def layout(self) -> System:
        """The system whose A says where each datum looks. Under a link, that is the linear A."""
        linear = self.workspace.layout
        return self if linear is None else replace(self, forward=linear.operator, workspace=linear)

    def present_noise(self) -> Operator:
        """R (m, m) at the θ that `noise_model` has now."""
        return noise_covariance(self.noise_model, self.observed, len(self.data))

    def remember[T](self, name: Hashable, compute: Callable[[], T], *sources: Any) -> T:
        """`compute()`, which may depend on A, the prior's geometry and `sources` alone."""
        geometry = tuple((x.domains, x.placement, x.is_white) for x in self.fields)
        return self.workspace.cache.get(name, (geometry, sources), compute)

    def prior_sampler(self, *, rough: bool = False) -> Sampler:
        """As `Prior.sampler`. Each sample counts as one product."""
        sampler = self.prior.sampler(rough=rough)

        def draw(rng: np.random.Generator, count: int) -> Tensor:
            self.workspace.counter.products += count
            return sampler(rng, count)

        return draw

    def hyperparameters(self) -> dict[str, Tensor]:
        """The present θ of the prior and the noise, by name."""
        return self.noise_model.hyperparameters() | self.prior.hyperparameters()


def prior_covariance(prior: Prior, workspace: Workspace) -> Counted:
    """Q (n, n) at the present θ."""
    covariance = stored(adopt(prior.covariance(), prior.size), workspace.memory)
    return Counted(covariance, counter=workspace.counter)


def noise_covariance(noise: Noise, observed: Tensor, rows: int) -> Operator:
    """R (m, m) at the present θ. The caller knows m = `rows`, which spares a wait for a device."""
    covariance = adopt(noise.covariance(observed), rows)
    with torch.no_grad():
        variances = covariance.diagonal()
    if not ((variances > 0) & variances.isfinite()).all():
        raise ValueError(f"The noise variance must be positive and finite. {OPTIMISER_CURE}")
    return covariance


def noise_offset(noise: Noise, observed: Tensor) -> Tensor | float:
    """What a noise that is not Gaussian adds to F."""
    mixture = noise.mixture()
    return 0.0 if mixture is None else mixture.penalty(observed)
