"""The differentiable results of a linear Gaussian model: `reconstruct` and `predictive`."""

import math
from dataclasses import replace
from typing import Any

import torch
from gpytorch import Module
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import CholLinearOperator, TriangularLinearOperator
from torch import Tensor

from .._linalg.factorizations import semidefinite_root
from .._nonlinear.problem import InverseProblem
from .._planning.plan import Request
from .._posterior.conditioning import Conditioning, PosteriorOptions
from .._posterior.posterior import functionals
from .._posterior.solves import TIGHT, Solves
from .._priors.prior import Prior
from .._support.cache import Cache
from .._support.graphs import refuse_tangent
from .._support.modes import refuse_transforms
from .._system.gap_groups import split_by_gaps
from .._system.system import System
from .data import with_graph
from .parts import forward_map_of, problem_of, sources_of

# For each quantity, `predictive` holds this many vectors over the unknowns, over the data, and over
# the quantities.
_ARRAYS_HELD = 3


def reconstruction(model: Module, data: Any, mean: Any) -> Tensor:
    """See `InverseModel.reconstruct`."""
    problem, targets = _inputs(model, data, "reconstruct")
    system, is_batch = problem.system(), targets.ndim > 1
    batch = torch.atleast_2d(targets).T
    if mean is not None:
        mean = _read_mean(mean, problem.prior, targets)
        forward_map_of(model).check_same(mean)
        is_batch, mean = is_batch or mean.ndim > 1, torch.atleast_2d(mean).T
        system, batch = (
            replace(system, trends=system.trends.zeroed()),
            batch - system.forward @ mean,
        )
    groups = split_by_gaps(replace(system, batch=batch))
    fields = torch.cat([_conditioning(model, problem, x.system).means for x in groups], dim=1)
    if len(groups) > 1:
        fields = fields[:, torch.cat([x.sets for x in groups]).argsort()]
    fields = (fields if mean is None else fields + mean).T
    return fields if is_batch else fields[0]


def predictive(model: Module, L: Any, data: Any) -> MultivariateNormal:
    """See `InverseModel.predictive`."""
    problem, targets = _inputs(model, data, "predictive")
    columns = _as_columns(L, problem, targets)
    forward_map_of(model).check_same(columns)
    first, *others = split_by_gaps(replace(problem.system(), batch=torch.atleast_2d(targets).T))
    if others:
        raise ValueError("predictive needs data sets with the same gaps. Call it for each set.")
    conditioning = _conditioning(model, problem, first.system)
    means = conditioning.means.T @ columns
    matrix = conditioning.covariance_of(columns)
    # The rows may be in different units, so any jitter is added to their correlations.
    sizes = matrix.diagonal().detach().abs().sqrt().clamp_min(torch.finfo(matrix.dtype).tiny ** 0.5)
    root = sizes[:, None] * semidefinite_root(matrix / sizes / sizes[:, None]).to(means)
    if targets.ndim > 1:
        root = root.expand(len(means), -1, -1)
    covariance = CholLinearOperator(TriangularLinearOperator(root))
    return _Normal(means if targets.ndim > 1 else means[0], covariance)


class _Normal(MultivariateNormal):
    """A `MultivariateNormal` without GPyTorch's floor of 10⁻¹⁰ on variances, which has no units."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)


def _inputs(model: Module, data: Any, name: str) -> tuple[InverseProblem, Tensor]:
    """The model's parts, and the data (m,) or (B, m)."""
    refuse_transforms()
    problem = problem_of(model)
    if problem.nonlinearity is not None or problem.noise.mixture():
        raise ValueError(
            f"{name} needs a linear model with Gaussian noise, for its gradient to be right. Use "
            "model.posterior().mean."
        )
    return problem, problem.data if data is None else forward_map_of(model).read(data, "data")


def _conditioning(model: Module, problem: InverseProblem, system: System) -> Conditioning:
    """The posterior of `system`. Its factorisation is cached if it has the model's own rows."""
    with torch.no_grad():
        if system.workspace is problem.workspace:
            cache = forward_map_of(model).cache.get(Solves, sources_of(model, problem), Cache)
            solves = Solves(problem.system(), Request(), cache)
        else:
            solves = Solves(problem.system().on_rows(system.observed[problem.observed]), Request())
    return Conditioning(system, PosteriorOptions(tolerance=TIGHT), problem.penalty, solves)


def _read_mean(mean: Any, prior: Prior, targets: Tensor) -> Tensor:
    """(n,) or (B, n)."""
    size = prior.size
    if getattr(mean, "ndim", 0) > 2 and math.prod(mean.shape[1:]) == size:
        _check_order(tuple(mean.shape), prior)
        mean = mean.reshape(len(mean), size)
    mean = with_graph(mean, "mean", (size,), targets)
    if mean.shape[-1] != size or len({len(x) for x in (mean, targets) if x.ndim > 1}) > 1:
        raise ValueError(
            f"mean must have shape ({size},), or a row of that for each data set, but has shape "
            f"{tuple(mean.shape)}. Flatten images."
        )
    return mean


def _check_order(shape: tuple[int, ...], prior: Prior) -> None:
    """Refuse what looks like images of a grid whose unknowns run in another order."""
    for domain in (x for field in prior.fields() for x in field.domains if hasattr(x, "image")):
        numbers = domain.image(torch.arange(len(domain), device="cpu"))
        if shape[-numbers.ndim :] == numbers.shape and (numbers.flatten().diff() < 0).any():
            raise ValueError(
                "mean looks like images of a grid whose unknowns are not in C order. Give it as "
                '(B, n), in the order of the unknowns: for order="F", mean.mT.flatten(1) in 2-D.'
            )


def _as_columns(L: Any, problem: InverseProblem, like: Tensor) -> Tensor:
    """The dense Lᵀ (n, p), still differentiable."""
    refuse_tangent(L)
    if isinstance(L, Tensor) and L.requires_grad and L.ndim in (1, 2):
        weights = torch.atleast_2d(L)
    else:
        weights = functionals(L).to(like).with_gradients()
    count, size = weights.shape[0], problem.prior.size
    entries = _ARRAYS_HELD * count * (size + len(problem.observed) + count)
    task, cure = f"The covariance of {count} quantities", "Use posterior().predict(L)"
    problem.workspace.require(entries * like.element_size(), task, cure)
    matrix = weights.to_dense().to(like)
    if matrix.shape[1] != size or not matrix.isfinite().all():
        raise ValueError(
            f"L must be finite, with a column for each of the {size} unknowns, but has shape "
            f"{tuple(matrix.shape)}."
        )
    return matrix.T
