"""Estimates of posterior variances from samples, each with its Monte Carlo standard error."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._operators.operator import Operator
from .._operators.sampling import Sampler
from .._planning.planned_solver import PlannedSolver
from .._planning.posterior_work import FEWEST_SMOOTHED, full_block
from .._support.arrays import empty
from .._support.random import generator
from .conditioning import Conditioning
from .local import LocalPrediction
from .loose_solves import LooseSolves
from .smoothing import VarianceSmoother

# The samples of a smoothed map are kept in up to this many folds, whose scatter shows the noise.
# Under the second number of samples, there are too few folds for that.
_FOLDS, _FEWEST_FOLDS = 8, 4
# A map of this many cells averages over so many that the fewest folds show its error.
_MANY_CELLS = 500_000
# A default map stops at this stated RMS error of a standard deviation. The true one is then under
# 7 % even where it is 1.4 times the stated one.
_TARGET = 0.05
# With fewer samples than this, an unsmoothed stated error would itself be uncertain by a quarter.
_FEWEST_DRAWS = 32


def expected_samples(posterior: Conditioning, is_smoothed: bool) -> int:
    """The number of samples that an estimate will probably take."""
    if is_smoothed and posterior.options.num_samples is None:
        return max(_first_samples(posterior), 2 * FEWEST_SMOOTHED)
    return posterior.num_samples


def from_samples(
    posterior: Conditioning,
    functionals: Operator,
    prior: Tensor | None,
    solver: PlannedSolver,
    is_smoothed: bool,
) -> tuple[Tensor, Tensor]:
    """A prior sample splits into two independent parts, whose variances add up to `prior`.

    So each part gives an estimate, and the two are weighed by their precision. Without `prior`,
    only one part does. Unless the user set the number of samples, a smoothed map stops once it is
    accurate enough.
    """
    system, most = posterior.system, posterior.num_samples
    smoother = VarianceSmoother(system, prior) if is_smoothed and most >= _FEWEST_FOLDS else None
    may_stop = smoother is not None and posterior.options.num_samples is None
    wanted = _first_samples(posterior) if may_stop else most
    folds = min(wanted, _FOLDS) if smoother else 1
    parts = _Parts(posterior, functionals, solver, folds)
    while True:
        parts.sample(wanted - parts.count)
        variance, error = parts.variances(prior, smoother)
        squares = (error / variance / 2).nan_to_num(0, 0).square().mean().item()
        excess = system.workspace.group.broadcast(squares / _TARGET**2)
        if parts.count >= most or excess <= 1:
            return variance, error
        more = max(parts.count * min(excess - 1, 3), _least_batch(posterior))
        wanted = min(parts.count + folds * math.ceil(more / folds), most)


def _first_samples(posterior: Conditioning) -> int:
    """The number of samples with which a smoothed map is first tried."""
    count = min(max(posterior.cheap_samples, _least_batch(posterior)), _FEWEST_DRAWS)
    count -= count % _FOLDS
    is_large = posterior.system.prior.size >= _MANY_CELLS
    return _FEWEST_FOLDS if is_large and count == FEWEST_SMOOTHED else count


def _least_batch(posterior: Conditioning) -> int:
    """It does not pay to take fewer samples than this at a time."""
    return min(full_block(posterior.system), 2 * FEWEST_SMOOTHED)


class _Parts:
    """The sums of squares of what the data leave of prior samples, and of what they explain."""

    def __init__(
        self, posterior: Conditioning, functionals: Operator, solver: PlannedSolver, folds: int
    ) -> None:
        self._posterior, self._functionals = posterior, functionals
        self._solves = LooseSolves(
            posterior.solves,
            solver,
            lambda x: functionals.times(posterior.spread(x)),
            posterior.num_samples,
        )
        self._rng = generator(posterior.options.seed)
        self._sums = empty(functionals.zeros(0), 2, folds, functionals.shape[0]).zero_()
        self.count = 0

    def sample(self, count: int) -> None:
        """Add that number of samples."""
        for block in self._posterior.solves.column_blocks(count, "samples"):
            fields, data = self._posterior.simulate(self._rng, block.stop - block.start)
            values = self._functionals.times(fields)
            found = self._solves(data, partial(variances_left, values))
            for value, explained in zip(values.T, found.T, strict=True):
                totals = self._sums[:, self.count % self._sums.shape[1]]
                totals[0] += (value - explained).square_()
                totals[1].addcmul_(explained, explained)
                self.count += 1

    def variances(
        self, prior: Tensor | None, smoother: VarianceSmoother | None
    ) -> tuple[Tensor, Tensor]:
        """The variances (p,) and their errors."""
        count, (left, explained) = self.count, self._sums.sum(dim=1) / self.count
        if smoother is not None:
            variance, error = self._smoothed(prior, smoother, left, explained)
        elif prior is None:
            variance, error = left, left * (2 / count) ** 0.5
        else:
            variance, error = _combined(prior, left, explained, count)
        return variance, error.hypot(self._solves.bias * variance)

    def _smoothed(
        self, prior: Tensor | None, smoother: VarianceSmoother, left: Tensor, explained: Tensor
    ) -> tuple[Tensor, Tensor]:
        # Weights from the samples' own noise would bias the estimate, so they come from the trends.
        trend, share, folds = smoother.trend(left), torch.zeros_like(left), self._sums.shape[1]
        if prior is not None:
            share = trend / (trend + smoother.trend(explained))
        ratios = empty(left.float(), folds, len(left))
        for fold, ratio in enumerate(ratios):
            estimate, other = self._sums[:, fold] / len(range(fold, self.count, folds))
            if prior is not None:
                estimate = _weighted(prior, estimate, other, share)
            ratio.copy_(estimate / trend)
        variance, error = smoother(ratios, _relative_error(share, self.count).float())
        return trend * variance, trend * error


def rough_variances(samples: Tensor) -> Tensor:
    """(p,) from centred `samples` (p, k), raised so that their inverses are about right."""
    count = samples.shape[1]
    return samples.square().sum(dim=1) / max(count - 2, 1 / 2)


def variances_left(values: Tensor, explained: Tensor) -> Tensor:
    """`rough_variances` of the first few `values` (p, k), less what is `explained` of those."""
    return rough_variances(values[:, : explained.shape[1]] - explained)


def _weighted(total: Tensor, left: Tensor, explained: Tensor, share: Tensor) -> Tensor:
    """Both estimates of what is left, weighted by their precisions if it is this `share`."""
    weight = share**2 / (share**2 + (1 - share) ** 2)
    return left.lerp(total - explained, weight)


def _combined(total: Tensor, left: Tensor, explained: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The variance that is left, and its error, from `count` samples of both parts of `total`."""
    share = (left / (left + explained)).nan_to_num(1.0)
    return _weighted(total, left, explained, share), total * share * _relative_error(share, count)


def _relative_error(share: Tensor, count: int) -> Tensor:
    return (1 - share) * (2 / count / (share**2 + (1 - share) ** 2)).sqrt()


def beyond_neighbors(
    posterior: Conditioning, functionals: Operator, local: LocalPrediction, solver: PlannedSolver
) -> tuple[Tensor, Tensor]:
    """Exact for the nearest data, with samples for what the others take away."""
    system = posterior.system

    def estimate(solution: Tensor) -> Tensor:
        # From the data that this solution is exact for, so that most of its error cancels.
        fields = posterior.spread(solution)
        data = system.forward.times(fields) + system.noise.times(solution)
        return functionals.times(fields) - local.weights.times(data)

    solves = LooseSolves(posterior.solves, solver, estimate, posterior.num_samples)
    left, totals, drawn = torch.zeros_like(local.variances), torch.zeros_like(local.variances), 0

    def added(rng: np.random.Generator, count: int) -> Tensor:
        nonlocal drawn
        fields, data = posterior.simulate(rng, count)
        errors = functionals.times(fields) - local.weights.times(data)
        # The sampling error is far below that of plain samples, so the bias must be too.
        found = solves(data, lambda _: local.variances / _FEWEST_DRAWS)
        totals.add_(errors.square().sum(dim=1))
        left.add_(errors.sub_(found).square_().sum(dim=1))
        drawn += count
        return found

    explained = local.variances - with_draws(posterior, local.variances, added, sign=-1)[0]
    variance, error = _combined(local.variances, left / drawn, explained, drawn)
    # The closed form is the kernel's. The samples show how far an approximate prior is from that.
    is_approximate = not system.covariance.has_entries
    mismatch = ((totals / drawn / local.variances).nanmean() - 1) * is_approximate
    bias = solves.bias / _FEWEST_DRAWS
    return variance, error.hypot(variance * (bias**2 + mismatch**2).sqrt()).hypot(local.rounding)


def with_draws(
    posterior: Conditioning, known: Tensor, draw: Sampler, sign: int = 1
) -> tuple[Tensor, Tensor]:
    """A variance that is a `known` part ± the mean square of samples; and its error.

    It stops once it is as accurate as `num_samples` samples with no known part would be.
    """
    rng, most = generator(posterior.options.seed), posterior.num_samples
    total, drawn = torch.zeros_like(known), 0
    batch = min(max(posterior.cheap_samples, _FEWEST_DRAWS), 2 * _FEWEST_DRAWS)
    while True:
        for block in posterior.solves.column_blocks(min(batch, most - drawn), "samples"):
            total += draw(rng, block.stop - block.start).square().sum(dim=-1)
            drawn += block.stop - block.start
        variance, error = known + sign * total / drawn, total * math.sqrt(2) / drawn**1.5
        squares = (error / variance.clamp_min(0)).square().nan_to_num(0, 1)
        # Where samples are costly, their error is met on average.
        worst = squares.mean() if posterior.is_costly else squares.max()
        is_enough = bool(worst <= 2 / most * (1 - 1e-6))
        if drawn == most or posterior.system.workspace.group.broadcast(is_enough):
            return variance, error
