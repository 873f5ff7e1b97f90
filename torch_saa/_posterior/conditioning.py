"""The Gaussian posterior at one θ: the numerics behind every mean, sample and reconstruction."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._operators.matrices import Identity
from .._operators.sampling import Sampler
from .._planning.plan import Request, is_trivial
from .._planning.planned_solver import PlannedSolver
from .._planning.posterior_work import FEWEST_SAMPLES, MOST_SAMPLES, cheap_samples, stored_samples
from .._system.regression import Penalty, Regression, TrendFit
from .._system.system import System
from .._system.trends import Trends
from .solves import TIGHT, Solves

# The tolerance of a sample's solve. Its error is then under 10⁻⁴ prior standard deviations.
FOR_SAMPLES = 1e-8
# The squared relative error of the solves that fit the mean's coefficients. It is about the
# relative error of their variance, and far less moves the coefficients themselves.
_FOR_A_REGRESSION = 1e-6
# Those solves are then refined until each residual is under a share of its noise's standard
# deviation. The first share is for the mean. The second is for the root of the covariance that β
# adds, and can be larger because a variance holds only the square of its error.
_FOR_THE_MEAN, _FOR_A_ROOT = 1e-3, 3e-2


@dataclass(frozen=True)
class PosteriorOptions:
    """See `InverseModel.posterior`. `tolerance` is that of the mean's solve, if not the default."""

    request: Request = Request()  # noqa: RUF009
    mean_uncertainty: bool | None = None
    num_samples: int | None = None
    seed: int = 0
    tolerance: float | None = None


class Conditioned(NamedTuple):
    """The data, solved for under a mean with p free coefficients.

    Attributes:
        prior_mean: (n,) μ at the best coefficients.
        weights: (m, B) Ψ⁻¹ r for each data set.
        best: The fit of the coefficients.
        solved_design: (m, p) Ψ⁻¹ times the regression's columns for them.
    """

    prior_mean: Tensor
    weights: Tensor
    best: TrendFit
    solved_design: Tensor


class _Regressed(NamedTuple):
    """A `regression`, the `solution` with each of its columns, and the `best` coefficients."""

    regression: Regression
    solution: Tensor
    best: TrendFit


class Conditioning:
    """The model of `system`, conditioned on its data. Each result is computed on first use.

    If `system` was built with autograd on, `conditioned`, `means` and `covariance_of` are
    differentiable. All else must be called without autograd.
    """

    def __init__(
        self,
        system: System,
        options: PosteriorOptions,
        penalty: Penalty | None = None,
        solves: Solves | None = None,
    ) -> None:
        self.system, self.options, self._penalty = system, options, penalty
        self.solves = solves or Solves(system, options.request)
        self.identity = Identity(system.covariance.zeros(0), order=system.covariance.shape[0])

    @cached_property
    def conditioned(self) -> Conditioned:
        """With the mean's coefficients as they are, unless they are to be fitted at this θ."""
        trends, options = self.system.trends, self.options
        if options.mean_uncertainty or trends.has_no_parameters or not trends.count:
            regression, solution, best = self._with_free_trends
        elif options.mean_uncertainty is False or options.tolerance:
            regression, solution, best = self._regressed(trends.held())
        else:
            # The variances need the solves with the trends, so one block of columns serves both.
            regression, solution, best = self._with_free_trends
            best = best._replace(
                coefficients=trends.coefficients, weights=regression.present_weights()
            )
        weights, trends = regression.combine_each(solution, best.weights), regression.trends
        if self._is_refined:
            residuals = regression.combine_each(regression.rhs, best.weights)
            weights = self.solves.refined(residuals, weights, _FOR_THE_MEAN)
        prior_mean = trends.fixed + trends.design @ best.coefficients
        return Conditioned(prior_mean, weights, best, solution[:, 1 : 1 + trends.count])

    @cached_property
    def means(self) -> Tensor:
        """(n, B) the posterior mean for each data set."""
        system, (prior_mean, weights, _, _) = self.system, self.conditioned
        return prior_mean[:, None] + system.covariance @ (system.forward.mT @ weights)

    @cached_property
    def trend_root(self) -> Tensor:
        """(2, n, p) what p independent errors of β add to s and to μ; p may be 0."""
        trends = self.system.trends
        if self.options.mean_uncertainty is False or not trends.count:
            return self.identity.zeros(2, len(trends.fixed), 0)
        of_mean = trends.design @ self._with_free_trends.best.root
        return torch.stack([of_mean - self.spread(self._solved_trend_root), of_mean])

    @cached_property
    def cheap_samples(self) -> int:
        """The number of samples that take too little time to be worth sparing."""
        return cheap_samples(self.solves.system, self.solves.decision(1))

    @property
    def num_samples(self) -> int:
        """The user's number of samples behind a variance, or as many as their cost allows."""
        return self.options.num_samples or max(self.cheap_samples, FEWEST_SAMPLES)

    @property
    def num_stored(self) -> int:
        """The number of samples that are kept, where no Gaussian describes the posterior."""
        return self.options.num_samples or stored_samples(self.solves.system)

    @property
    def is_costly(self) -> bool:
        """Whether samples take long enough that a variance should stop once it is accurate."""
        return self.cheap_samples < min(self.options.num_samples or MOST_SAMPLES, MOST_SAMPLES)

    @property
    def tolerance(self) -> float:
        """That of a solve whose result is to be exact for all practical purposes."""
        return self.options.tolerance or (TIGHT if is_trivial(self.solves.system) else FOR_SAMPLES)

    def covariance_times(self, columns: Tensor, tolerance: float = TIGHT) -> Tensor:
        """The posterior covariance at a known μ, times `columns` (n, k)."""
        pushed = self.system.covariance.times(columns)
        solver = self.solves.solver(columns.shape[1])
        return pushed - self.explain(self.system.forward.times(pushed), solver, tolerance)

    def response(self, data: Tensor, tolerance: float = FOR_SAMPLES) -> Tensor:
        """(n, k) how the posterior mean changes when `data` (m, k) are added to the data."""
        change = self.explain(data, self.solves.solver(data.shape[1]), tolerance)
        if not self.trend_root.shape[2]:
            return change
        return change + self.trend_root[0] @ (self._solved_trend_root.T @ data)

    def covariance_of(self, columns: Tensor) -> Tensor:
        """The posterior covariance (p, p) of `columns`ᵀ s, with the error of a learned mean."""
        system, trends, count = self.system, self.system.trends, columns.shape[1]
        pushed = system.covariance @ columns
        seen = system.forward @ pushed
        rhs = torch.cat([seen, trends.seen_design], dim=1)
        form = rhs.T @ self.solves.differentiable(system, rhs, TIGHT)
        covariance = columns.T @ pushed - form[:count, :count]
        if trends.count:
            # The fit's root holds any hyperprior too. What is subtracted has the value zero, and
            # the derivative of the inverse of the information.
            root = self._with_free_trends.best.root
            effects = (columns.T @ trends.design - form[:count, count:]) @ root
            information = system.copies * root.T @ form[count:, count:] @ root
            change = effects @ (information - information.detach()) @ effects.T
            covariance = covariance + effects @ effects.T - change
        return (covariance + covariance.T) / 2

    def centred_samples(self, rng: np.random.Generator, count: int) -> Tensor:
        """(n, count) samples of the posterior at a known μ, less its mean."""
        solver, samples = self.solves.solver(count), []
        for block in self.solves.column_blocks(count, "draws"):
            fields, data = self.simulate(rng, block.stop - block.start)
            samples.append(fields - self.explain(data, solver, FOR_SAMPLES))
        return torch.cat(samples, dim=1)

    def simulate(self, rng: np.random.Generator, count: int) -> tuple[Tensor, Tensor]:
        """Samples (n, count) of the prior about zero, and their noisy data (m, count).

        By Matheron's rule, what `explain` leaves of such a sample is a sample of the posterior.
        """
        fields, errors = (draw(rng, count) for draw in self._samplers)
        return fields, self.system.forward.times(fields) + errors

    def spread(self, weights: Tensor) -> Tensor:
        """Q Aᵀ `weights` (m, k)."""
        return self.system.covariance.times(self.system.forward.t_times(weights))

    def explain(self, data: Tensor, solver: PlannedSolver, tolerance: float) -> Tensor:
        """Q Aᵀ Ψ⁻¹ `data` (m, k)."""
        return self.spread(self.solves.solve(data, solver, tolerance))

    @cached_property
    def _samplers(self) -> tuple[Sampler, Sampler]:
        system = self.system
        return system.prior_sampler(), system.noise_model.sampler(system.observed)

    @cached_property
    def _with_free_trends(self) -> _Regressed:
        return self._regressed(self.system.trends)

    @cached_property
    def _solved_trend_root(self) -> Tensor:
        """(m, p) Ψ⁻¹ times what p independent errors of β add to the data's mean."""
        regression, solution, best = self._with_free_trends
        rhs, solved = (
            x[:, 1 : 1 + len(best.weights)] @ best.weights_root for x in (regression.rhs, solution)
        )
        if self._is_refined and rhs.numel():
            return self.solves.refined(rhs, solved, _FOR_A_ROOT)
        return solved

    @property
    def _is_refined(self) -> bool:
        """Whether the regression's solves are loose, so that what is made of them is refined."""
        return not (self.options.tolerance or torch.is_grad_enabled() or self.tolerance == TIGHT)

    def _regressed(self, trends: Trends) -> _Regressed:
        regression = Regression(trends, self.system.batch, self.system.damping)
        rhs, solves, width = regression.rhs, self.solves, 1 + trends.count
        if torch.is_grad_enabled():
            solution = solves.differentiable(self.system, rhs, self.tolerance)
        else:
            tolerance = _FOR_A_REGRESSION * len(rhs) if self._is_refined else self.tolerance
            solution = solves.solve(rhs, solves.solver(rhs.shape[1]), tolerance)
        form = rhs[:, :width].T @ solution[:, :width]
        best = regression.with_gradient(regression.fit(form, self._penalty), form)
        return _Regressed(regression, solution, best)
