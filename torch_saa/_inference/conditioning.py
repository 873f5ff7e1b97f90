"""A model conditioned on its data at one θ: the numerics behind `Posterior`."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._linalg.drift import Drift
from .._operators.base import Operator
from .._operators.matrices import Identity
from .._operators.sampling import Sampler
from .._solvers.base import DirectSolver, Solver
from .._solvers.choice import Strategy, direct_solver
from .._solvers.system import System
from .._support.errors import ConvergenceWarning
from .._support.memory import blocks
from .._support.precision import precision_failure
from .._support.random import gaussian, generator

# Bounds on the squared error of a solve, in units of the prior variance of what is computed.
_TIGHT = 1e-14
_FOR_SAMPLES = 1e-8
_FOR_SAMPLED_VARIANCE = 1e-3
# For weighing a direct solver against Lanczos.
_STEPS_PER_SOLVE = 30
# Solves that share one Lanczos block: more gain nothing, and hold more memory.
_COLUMNS_AT_ONCE = 32


@dataclass(frozen=True)
class PosteriorOptions:
    """See `InverseModel.posterior`."""

    strategy: Strategy
    mean_uncertainty: bool
    num_samples: int
    seed: int


class Conditioning:
    """Everything is computed on first use, and must be called without autograd."""

    def __init__(self, system: System, options: PosteriorOptions) -> None:
        self._system, self._options = system, options
        self._forward, self._prior, self._psi = system.forward, system.covariance, system.psi
        self._solvers: dict[bool, Solver] = {}
        self.converged = True
        self.identity = Identity(self._prior.zeros(0), order=self._prior.shape[0])

    def __getstate__(self) -> dict[str, Any]:
        # A sampler is a closure, which does not pickle; it is rebuilt on demand.
        return {name: x for name, x in vars(self).items() if name != "_samplers"}

    @property
    def mean(self) -> Tensor:
        """(n,)."""
        return self._mean_and_drift_root[0]

    def covariance_times(self, columns: Tensor) -> Tensor:
        """The posterior covariance times `columns` (n, k)."""
        pushed = self._prior.times(columns)
        solver = self._solver(columns.shape[1])
        result = pushed - self._explain(self._forward.times(pushed), solver, _TIGHT)
        return result + self._drift_root @ (self._drift_root.T @ columns)

    def deviations(self, rng: np.random.Generator, count: int) -> Tensor:
        """(n, count) draws from the posterior, less its mean."""
        solver = self._solver(count)
        draws = [self._draw(rng, x, solver, _FOR_SAMPLES)[0] for x in self._column_blocks(count)]
        of_drift = self._drift_root @ gaussian(rng, self._drift_root.shape[1], count, draws[0])
        return torch.cat(draws, dim=1) + of_drift

    def variance(self, functionals: Operator) -> tuple[Tensor, Tensor]:
        """The variance (p,) of L s for L = `functionals`, and its Monte Carlo standard error."""
        count, samples = functionals.shape[0], self._options.num_samples
        whole_field = functionals is self.identity
        solver = self._solver(samples if whole_field else min(count, samples))
        if whole_field and isinstance(solver, DirectSolver):
            prior = self._prior.diagonal()
            variance = prior - solver.explained_variance()
            self._check(solver)
            error = torch.zeros_like(prior)
        elif isinstance(solver, DirectSolver) or count <= samples:
            prior, explained = self._row_variances(functionals, solver)
            variance, error = prior - explained, torch.zeros_like(prior)
        else:
            prior = self._prior.diagonal() if whole_field else self._row_variances(functionals)[0]
            variance, error = self._sampled_variance(functionals, prior, solver)
        variance = torch.minimum(variance, prior).clamp_min(0)
        if self._drift_root.shape[1]:
            variance += functionals.times(self._drift_root).square().sum(dim=1)
        return variance, error

    def _row_variances(
        self, functionals: Operator, solver: Solver | None = None
    ) -> tuple[Tensor, Tensor]:
        """The prior variance of each functional and, with a `solver`, what the data explain."""
        prior, explained = functionals.zeros(2, functionals.shape[0])
        for block in self._column_blocks(len(prior)):
            rows = functionals.t_times(functionals.mT.unit_vectors(block))
            pushed = self._prior.times(rows)
            prior[block] = (rows * pushed).sum(dim=0)
            if solver is not None:
                seen = self._forward.times(pushed)
                explained[block] = (seen * self._solve(seen, solver, _TIGHT)).sum(dim=0)
        return prior, explained

    def _sampled_variance(
        self, functionals: Operator, prior: Tensor, solver: Solver
    ) -> tuple[Tensor, Tensor]:
        """A prior draw splits into two independent parts, whose variances add up to `prior`.

        So each part gives an estimate, and the two are weighed by their precision.
        """
        rng, count = generator(self._options.seed), self._options.num_samples
        left, explained = torch.zeros_like(prior), torch.zeros_like(prior)
        for block in self._column_blocks(count):
            parts = self._draw(rng, block, solver, _FOR_SAMPLED_VARIANCE)
            for total, part in zip((left, explained), parts, strict=True):
                total += functionals.times(part).square().sum(dim=1) / count
        share = (left / (left + explained)).nan_to_num(1.0)
        norm = share**2 + (1 - share) ** 2
        variance = ((1 - share) ** 2 * left + share**2 * (prior - explained)) / norm
        return variance, prior * share * (1 - share) * (2 / count / norm).sqrt()

    def _draw(
        self, rng: np.random.Generator, block: slice, solver: Solver, tolerance: float
    ) -> tuple[Tensor, Tensor]:
        """Matheron's rule: the part of a prior draw that its own noisy data miss, and the rest."""
        fields, errors = (draw(rng, block.stop - block.start) for draw in self._samplers)
        explained = self._explain(self._forward.times(fields) + errors, solver, tolerance)
        return fields - explained, explained

    @cached_property
    def _samplers(self) -> tuple[Sampler, Sampler]:
        system = self._system
        return system.prior.sampler(), system.noise_model.sampler(system.observed)

    @property
    def _drift_root(self) -> Tensor:
        """(n, p) root of the covariance that the error of β adds; p = 0 unless it was asked for."""
        if self._options.mean_uncertainty:
            return self._mean_and_drift_root[1]
        return self._prior.zeros(self._prior.shape[0], 0)

    @cached_property
    def _mean_and_drift_root(self) -> tuple[Tensor, Tensor]:
        system, solver = self._system, self._solver(1)
        trends = system.prior.trends()
        if not (self._options.mean_uncertainty or any(not trend.parameters for trend in trends)):
            mean = system.prior.mean[:, None]
            update = self._explain(system.residual(mean[:, 0])[:, None], solver, _TIGHT)
            return (mean + update)[:, 0], mean[:, :0]
        design, fixed = torch.cat([x.design for x in trends], dim=1), system.prior.fixed_mean()
        drift = Drift(self._forward.times(design), system.residual(fixed))
        solution = self._solve(drift.rhs, solver, _TIGHT)
        form, fields = drift.rhs.T @ solution, self._prior.times(self._forward.t_times(solution))
        update = fields[:, 0] - fields[:, 1:] @ drift.correction(form)
        of_correction, of_coefficients = drift.error_roots(form)
        root = design @ of_coefficients - fields[:, 1:] @ of_correction
        return fixed + design @ drift.coefficients(form) + update, root

    def _column_blocks(self, count: int) -> list[slice]:
        return list(blocks(count, max(self._prior.width, 2**22 // _COLUMNS_AT_ONCE)))

    def _solver(self, solves: int) -> Solver:
        """The cheaper solver for so many right-hand sides, or a direct one that exists already."""
        strategy, system = self._options.strategy, self._system
        exact = True in self._solvers or strategy.is_exact(system, solves * _STEPS_PER_SOLVE)
        if exact not in self._solvers:
            no_probes = self._psi.zeros(self._psi.shape[0], 0)
            self._solvers[exact] = (
                direct_solver(system) if exact else strategy.iterative_solver(system, no_probes)
            )
        return self._solvers[exact]

    def _explain(self, data: Tensor, solver: Solver, tolerance: float) -> Tensor:
        """Q Aᵀ Ψ⁻¹ data."""
        return self._prior.times(self._forward.t_times(self._solve(data, solver, tolerance)))

    def _solve(self, rhs: Tensor, solver: Solver, tolerance: float) -> Tensor:
        solution = solver.solve(rhs, tolerance)
        self._check(solver)
        return solution

    def _check(self, solver: Solver) -> None:
        report, psi = solver.report, self._psi
        failure = report.failure or precision_failure(
            psi.dtype, report.signal_to_noise, psi.shape[0]
        )
        if failure and self.converged:
            self.converged = False
            warnings.warn(f"The posterior is inexact. {failure}", ConvergenceWarning, stacklevel=2)
