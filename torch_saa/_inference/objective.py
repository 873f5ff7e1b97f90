"""F from a system and a solver."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._preconditioners.choice import factor_of
from .._solvers.base import Solver
from .._solvers.choice import Factors, Strategy, direct_solver
from .._solvers.function import logdet_and_inverse_form
from .._solvers.system import System
from .._support.errors import OPTIMISER_CURE
from .._support.random import gaussian, generator, rademacher
from .estimate import Estimate
from .trends import FittedTrend, FreeTrends, keep_trends

DISTRIBUTIONS = {"rademacher": rademacher, "gaussian": gaussian}
# For weighing the exact method against Lanczos: generous, since the exact one has no error.
_STEPS_PER_PROBE = 25


@dataclass(frozen=True, eq=False)
class Options:
    """See `SAAMarginalLogLikelihood`. `probes` is a key of `DISTRIBUTIONS`, or a matrix."""

    strategy: Strategy
    num_probes: int
    probes: str | Tensor
    seed: int
    restricted: bool
    # Which of "num_probes" and "tolerance" the user left for a fit to choose.
    adaptive: frozenset[str]

    def is_exact(self, system: System) -> bool:
        return self.strategy.is_exact(system, self.num_probes * _STEPS_PER_PROBE)

    def solver(self, system: System) -> Solver:
        return direct_solver(system) if self.is_exact(system) else self.iterative_solver(system)

    def iterative_solver(self, system: System, factors: Factors = factor_of) -> Solver:
        def probes(rows: int) -> Tensor:
            if not isinstance(self.probes, str):
                return self.probes.to(system.data)
            draw = DISTRIBUTIONS[self.probes]
            return draw(generator(self.seed), rows, self.num_probes, system.data)

        return self.strategy.iterative_solver(system, probes, self.num_probes + 1, factors)


class Evaluation:
    """F at one θ. Each β that it fits is left in the prior.

    Args:
        restricted: If true, the restricted likelihood.
        profile: If true, every trend is fitted in closed form; else only those with no parameters.
        residual: data − A μ, if it is at hand.

    Attributes:
        per_probe: (N,) F from each probe alone; N = 1 if it is exact. Differentiable.
        weights: (m,) Ψ⁻¹ r.
        bias: The part of the standard error that more probes would not reduce.
        failure: Why the result falls short, with the remedy; empty if it does not.
    """

    def __init__(
        self,
        system: System,
        solver: Solver,
        *,
        restricted: bool = False,
        profile: bool = False,
        residual: Tensor | None = None,
    ) -> None:
        self._solver, trends = solver, system.prior.trends()
        wanted = any(profile or restricted or not trend.parameters for trend in trends)
        free = FreeTrends(system) if wanted else None
        self.fitted: list[FittedTrend] = []
        if free is None or free.is_empty:
            residual = system.residual(system.prior.mean) if residual is None else residual
            self.logdets, form, solution = logdet_and_inverse_form(solver, residual[:, None])
            self.misfit, self.weights = form[0, 0], solution[:, 0]
            self._trend_columns = (solution[:, :0], solution[:, :0])
            self.fitted = free.fitted(*solution.new_zeros(2, 0)) if free else []
        else:
            self._fit_trends(free, restricted)
        keep_trends(self.fitted)
        self.per_probe = (
            (self.logdets + self.misfit) / 2 + system.penalty() + system.noise_penalty()
        )
        if (team := system.workspace.team).shared:
            # The first rank's value, with this rank's graph.
            own = self.per_probe.detach()
            self.per_probe = team.share(own.clone()) + (self.per_probe - own)
        if not self.per_probe.isfinite().all():
            raise ValueError(
                "The objective is not finite. Check that the mean and the hyperparameters are, "
                f"and that each lies where its prior has density. {OPTIMISER_CURE}"
            )
        self.report, precision, rows = solver.report, system.precision, len(system.data)
        rounding = precision.error(self.report.signal_to_noise, rows) * max(
            1, self.misfit.item() / rows
        )
        rounding += 4 * precision.eps * (self.logdets[0].abs() + self.misfit).item()
        failure = self.report.failure or precision.failure(self.report.signal_to_noise, rows)
        self.bias, self.failure = team.agree((self.report.truncation / 2 + rounding, failure))

    @cached_property
    def estimate(self) -> Estimate:
        samples = self.per_probe.detach()
        sampled = len(samples) > 1
        scatter = samples.std().item() / math.sqrt(len(samples)) if sampled else 0.0
        return Estimate(
            objective=self.per_probe.mean(),
            std_error=math.hypot(scatter, self.bias),
            iterations=self.report.iterations,
            products=self.report.products,
            converged=not self.failure,
            method="slq" if sampled else "exact",
        )

    def information(self, changes: Tensor, accuracy: float) -> Tensor:
        """changesᵀ Ψ⁻¹ changes (k, k), of the part of `changes` (m, k) that no trend takes up."""
        columns, solved = self._trend_columns
        taken = columns @ torch.linalg.solve(solved.T @ columns, solved.T @ changes)
        form = self._solver.inverse_form(changes - taken, accuracy)
        return (form + form.T) / 2

    def _fit_trends(self, free: FreeTrends, restricted: bool) -> None:
        drift = free.drift()
        self.logdets, form, solution = logdet_and_inverse_form(self._solver, drift.rhs)
        with torch.no_grad():
            values, root = drift.coefficients(form), drift.error_roots(form)[1]
        # F is stationary in β, so β needs no gradient.
        correction = drift.correction(form).detach()
        if shifted := free.with_hyperpriors(values, root):
            values, root = shifted[0], root @ shifted[1]
            correction = drift.correction_for(values)
        self.misfit = drift.misfit(form, correction)
        if restricted:
            self.logdets = self.logdets + drift.information_logdet(form)
        self.weights = solution[:, 0] - solution[:, 1:] @ correction.detach()
        self._trend_columns = (drift.rhs[:, 1:].detach(), solution[:, 1:])
        self.fitted = free.fitted(values, root.norm(dim=1))
