"""One evaluation of F, from a system and a solver."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from .._planning.plan import Request, plan
from .._planning.planned_solver import PlannedSolver
from .._planning.workload import Workload
from .._support.errors import OPTIMISER_CURE
from .._support.random import gaussian, generator, rademacher
from .._system.regression import Penalty, Regression
from .._system.system import System
from .._system.trends import keep_trends

# The paper's number of probes. The fitted θ then scatters by at most a fifth of its standard error.
PROBES = 24
DISTRIBUTIONS = {"rademacher": rademacher, "gaussian": gaussian}


@dataclass(frozen=True, eq=False)
class Options:
    """See `SAAMarginalLogLikelihood`.

    `probes` is a key of `DISTRIBUTIONS`, or a matrix. `adaptive` says which of "num_probes" and
    "tolerance" the user left for a fit to choose.
    """

    request: Request = Request()  # noqa: RUF009
    num_probes: int = PROBES
    probes: str | Tensor = "rademacher"
    seed: int = 0
    restricted: bool = False
    adaptive: frozenset[str] = frozenset()

    def draw_probes(self, rows: int, like: Tensor) -> Tensor:
        """(rows, N) the same probes in every call."""
        if isinstance(self.probes, str):
            return DISTRIBUTIONS[self.probes](generator(self.seed), rows, self.num_probes, like)
        if len(self.probes) != rows:
            raise ValueError(
                f"The probes that you gave have {len(self.probes)} rows, but the model now has "
                f"{rows} data. Build the objective again, with one row for each datum."
            )
        return self.probes.to(like)

    def solver(self, system: System) -> PlannedSolver:
        """The solver that the planner picks for one evaluation of `system`."""
        decision = plan(
            system, self.request, Workload("objective", self.num_probes + system.copies)
        )
        return PlannedSolver(system, decision, probes=self.draw_probes)

    def prepared(self, system: System, seen_mean: Tensor | None = None) -> System:
        """`system` for the objective, where β is fitted only if an optimiser could not learn it."""
        if not (self.restricted or system.trends.has_no_parameters):
            system = replace(system, trends=system.trends.held(seen_mean))
        elif seen_mean is not None:
            system = replace(system, trends=system.trends.shifted(seen_mean))
        return system.for_many_products()


class Evaluation:
    """F at one θ. Each β that is free in the solver's system is fitted, and left in the prior.

    Attributes:
        per_probe: (N,) F from each probe alone; N = 1 if it is exact. Differentiable.
        weights: (m,) Ψ⁻¹ r, for a typical data set.
        statistics: The solver's.
        bias: The part of the standard error that more probes would not reduce.
        failure: Why the result falls short, with the remedy; empty if it does not.
    """

    def __init__(
        self, solver: PlannedSolver, penalty: Penalty, *, restricted: bool = False
    ) -> None:
        system, group = solver.system, solver.system.workspace.group
        self.regression = regression = Regression(system.trends, system.batch, system.damping)
        logdets, self._form, found = solver.logdet_and_form(regression.rhs)
        solution, statistics = found.vectors, found.statistics
        self.logdets, self.statistics = system.copies * logdets, statistics
        # F is stationary in β, so β needs no gradient.
        self.best = best = regression.fit(self._form, penalty)
        self.misfit = regression.misfit(self._form, best.weights)
        self.weights = regression.combine_each(solution, best.weights)[:, system.typical]
        self.fitted = system.trends.fitted(best.coefficients, best.root.norm(dim=1))
        keep_trends(self.fitted)
        if restricted and system.trends.count:
            self.logdets = self.logdets + regression.information_logdet(self._form)
        self.per_probe = (self.logdets + self.misfit) / 2 + penalty() + system.offset
        if group.shared:
            # Every rank takes the first rank's value, and keeps its own graph.
            own = self.per_probe.detach()
            self.per_probe = group.broadcast_tensor(own.clone()) + (self.per_probe - own)
        if not self.per_probe.isfinite().all():
            raise ValueError(
                "The objective is not finite. Check that the mean and the hyperparameters are, "
                f"and that each lies where its prior has density. {OPTIMISER_CURE}"
            )
        precision, rows, ratio = system.precision, len(system.data), statistics.signal_to_noise
        rounding = precision.error(ratio, rows) * max(system.copies, self.misfit.item() / rows)
        rounding += 4 * precision.eps * (self.logdets[0].abs() + self.misfit).item()
        failure = statistics.failure or precision.failure(ratio, rows)
        truncation = system.copies * statistics.truncation / 2
        self.bias, self.failure = group.broadcast((truncation + rounding, failure))

    def misfit_at(self, coefficients: Tensor) -> Tensor:
        """rᵀ Ψ⁻¹ r for another β (p,). Differentiable."""
        return self.regression.misfit(self._form, self.regression.weights_of(coefficients))

    @property
    def std_error(self) -> float:
        """The standard error of the mean of `per_probe`, with the bias."""
        samples = self.per_probe.detach()
        deviation = samples.std().item() / math.sqrt(len(samples)) if len(samples) > 1 else 0.0
        return math.hypot(deviation, self.bias)
