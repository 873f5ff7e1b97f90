"""Where to measure next: greedy Bayesian experimental design, by expected information gain."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._operators.composite import Product
from .._operators.matrices import Diagonal, Sparse
from .._operators.operator import Operator
from .._operators.structure import select_rows
from .._posterior.posterior import Posterior, functionals
from .._posterior.view import check_width
from .._support.inputs import instance, integer, positive_vector
from .._support.modes import plain_modes
from .._support.random import gaussian, generator
from .._support.signatures import ArrayLike, MatrixLike
from .._system.system import noise_covariance
from .engine import engine_of
from .model import InverseModel
from .parts import problem_of

# Beyond this many candidates, as many samples first estimate their variances, to 9 %. A candidate's
# is then computed exactly only if it could win with an error of this many standard errors.
_SAMPLES, _MARGIN = 256, 4.0
# The exact variances are computed for this many contenders at a time.
_BATCH = 64
# The samples and the factor of the picks are held this many times over while they are updated.
_COPIES = 3


@dataclass(frozen=True)
class SurveyDesign:
    """The measurements that `design_survey` has picked, in the order in which it picked them.

    Attributes:
        indices: (count,) their row numbers among the candidates.
        gains: (count,) the information that each is expected to add to the earlier ones, in nats.

    Example:
        >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
        >>> saa.design_survey(model, np.eye(3), 2, target=np.ones(3)).indices.shape
        torch.Size([2])
    """

    indices: Tensor
    gains: Tensor


@plain_modes
@torch.no_grad()
def design_survey(
    model: InverseModel,
    candidates: MatrixLike,
    count: int,
    *,
    noise: ArrayLike | None = None,
    target: MatrixLike | None = None,
) -> SurveyDesign:
    """Pick the new measurements that tell most, one after another. The model is not changed.

    Each pick has the greatest expected information gain, given the data and the earlier picks. The
    hyperparameters are held. Under a link, the measurements are linearised about the posterior
    mean.

    Args:
        model: A fitted model with a Gaussian prior.
        candidates: (c, n) a row of A for each possible measurement, in any form that A may take.
        count: The number of distinct rows to pick.
        noise: The variance of a new measurement, in its squared units: one number, or (c,). The
            default is the model's, if all its data have the same.
        target: (n,) or (q, n) weights. If given, the information is that about `target @ s`, such
            as a total, and not that about the whole field.

    Returns:
        The picks and their gains. For one target, a gain g cuts its variance by the factor e²ᵍ.

    Raises:
        ValueError: If the shapes do not match, or `noise` is needed and not given.

    Example:
        >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
        >>> saa.design_survey(model, np.eye(3), 2, target=np.ones(3)).indices.shape
        torch.Size([2])
    """
    if engine_of(instance(model, "model", InverseModel, "an InverseModel").prior):
        raise ValueError("design_survey needs a Gaussian prior. Fit a MaternPrior for it.")
    rows = _on_latent(model, candidates, "candidates")
    if integer(count, "count") > rows.shape[0]:
        raise ValueError(f"count must be at most the number of candidates, {rows.shape[0]}.")
    targets = None if target is None else _on_latent(model, target, "target")
    entries = _COPIES * rows.shape[0] * (min(_SAMPLES, rows.shape[0]) + count)
    task, cure = f"A design among {rows.shape[0]} candidates", "Thin them out"
    problem_of(model).workspace.require(entries * rows.dtype.itemsize, task, cure)
    search = _Greedy(model.posterior().latent, rows, _noise_of(model, noise, rows), targets)
    indices, gains = zip(*(search.pick() for _ in range(count)), strict=True)
    return SurveyDesign(torch.from_numpy(np.array(indices)).to(rows.device), torch.stack(gains))


class _Greedy:
    """The joint Gaussian of the candidates and the target, conditioned on the picks so far.

    Each pick subtracts one outer product from their covariance, as in a pivoted Cholesky factor.
    """

    def __init__(
        self, posterior: Posterior, rows: Operator, noise: Tensor, target: Operator | None
    ) -> None:
        self._posterior, self._rows, self._noise = posterior, rows, noise
        self._rng, count = generator(0), rows.shape[0]
        self._factor, self._is_available = rows.zeros(count, 0), rows.zeros(count) == 0
        # The variances before any pick are NaN until they have been computed.
        self._variances = rows.zeros(count) + torch.nan
        self._samples = rows.zeros(count, 1)
        if count > _SAMPLES:
            samples = posterior.predict(rows).sample(_SAMPLES, seed=0).reshape(_SAMPLES, -1, count)
            self._samples = (samples[:, 0] - samples[:, 0].mean(dim=0)).T
        self._whitened = None
        if target is not None:
            pushed = posterior.covariance @ target.mT.to_dense()
            covariance = target.times(pushed)
            # The target's components are made independent, in any units, and redundant ones
            # dropped.
            units = covariance.diagonal().rsqrt().nan_to_num(0, 0)
            values, vectors = torch.linalg.eigh(units[:, None] * covariance * units)
            is_kept = values > values[-1] * torch.finfo(values.dtype).eps ** 0.5
            if not is_kept.any():
                raise ValueError("The target has no variance left to reduce. Check its weights.")
            self._whitened = rows.times(pushed * units @ (vectors / values.sqrt())[:, is_kept])

    def pick(self) -> tuple[int, Tensor]:
        """Return the best remaining candidate and its gain, and condition on it."""
        while True:
            is_exact = ~self._variances.isnan()
            gains = self._gains(is_exact).masked_fill(~self._is_available, -torch.inf)
            order = gains.argsort(descending=True, stable=True)
            if is_exact[order[0]]:
                self._condition_on(best := int(order[0]))
                return best, gains[best]
            contenders = order[~is_exact[order]][:_BATCH]
            selection = Sparse.selection(contenders.cpu().numpy(), len(order))
            found = self._posterior.predict(select_rows(selection.to(gains), self._rows)).variance
            self._variances[contenders] = torch.atleast_2d(found)[0]

    def _gains(self, is_exact: Tensor) -> Tensor:
        """(c,) the gains where the variances are exact, and elsewhere upper bounds on them."""
        exact = (self._variances - self._factor.square().sum(dim=1)).clamp_min(0)
        sampled = self._samples.square().mean(dim=1)
        margin = np.exp(_MARGIN * (2 / _SAMPLES) ** 0.5)
        if self._whitened is None:
            gains = (torch.where(is_exact, exact, sampled * margin) / self._noise).log1p() / 2
        else:
            totals = torch.where(is_exact, exact, sampled / margin) + self._noise
            gains = -(-self._whitened.square().sum(dim=1) / totals).clamp_min(-1).log1p() / 2
        return gains if len(gains) > _SAMPLES else gains.masked_fill(~is_exact, torch.inf)

    def _condition_on(self, best: int) -> None:
        row = self._rows.t_times(self._rows.mT.unit_vectors(slice(best, best + 1)))
        column = self._rows.times(self._posterior.covariance @ row)[:, 0]
        column -= self._factor @ self._factor[best]
        deviation = (column[best].clamp_min(0) + self._noise[best]).sqrt()
        column /= deviation
        self._factor = torch.cat([self._factor, column[:, None]], dim=1)
        self._is_available[best] = False
        # By Matheron's rule, the samples stay samples of the conditioned distribution.
        errors = self._noise[best].sqrt() * gaussian(self._rng, self._samples.shape[1], 1, column)
        self._samples -= torch.outer(column, (self._samples[best] + errors[:, 0]) / deviation)
        if self._whitened is not None:
            seen = self._whitened[best] / deviation
            left = self._whitened - torch.outer(column, seen)
            # The target is whitened again, since its variance has fallen along `seen`.
            root = (1 - seen @ seen).clamp_min(torch.finfo(seen.dtype).eps).sqrt()
            self._whitened = left + torch.outer(left @ seen, seen) / (root * (1 + root))


def _on_latent(model: InverseModel, weights: Any, name: str) -> Operator:
    """Functionals of s, as those of u in the linearised model."""
    problem = problem_of(model)
    operator = functionals(weights, name).detach().to(problem.data)
    check_width(operator, model.prior.size, name)
    if (link := getattr(problem.nonlinearity, "link", None)) is None:
        return operator
    latent = model.posterior().latent
    slopes = link.averaged(latent.variance).slope(latent.mean)
    return Product(operator, Diagonal(slopes, order=len(slopes)))


def _noise_of(model: InverseModel, given: Any, rows: Operator) -> Tensor:
    problem, count = problem_of(model), rows.shape[0]
    if given is None and problem.observation is None:
        own = noise_covariance(problem.noise, problem.observed, problem.data.shape[-1])
        mixture = problem.noise.mixture()
        values = own.diagonal() if mixture is None else mixture.typical_variances(problem.observed)
        given = values[:1] if isinstance(own, Diagonal) and (values == values[0]).all() else None
    if given is None:
        raise ValueError(
            "The model's data do not share one independent noise variance, so that of the "
            "candidates is not known. Give it as noise=."
        )
    if len(variances := positive_vector(given, "noise")) not in (1, count):
        raise ValueError(f"noise must be one number or {count}, but has {len(variances)} entries.")
    return variances.to(problem.data).expand(count)
