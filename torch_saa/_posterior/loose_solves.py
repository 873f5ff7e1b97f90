"""Solves for samples, which are only as accurate as the result that is made of them needs.

No fixed tolerance would do. A solve errs in units of the prior variance, which may be a million
times the posterior one. So the first two columns are refined until the result stops changing, and
that shows the tolerance for all later ones.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._planning.planned_solver import PlannedSolver
from .._support.arrays import column_dots, joined_columns
from .solves import TIGHT, Solves

# The number of columns that are refined, and the squared relative error of their first solve.
_TRIAL, _LOOSEST = 2, 1e-2
# A refinement cuts the squared error by a factor between these. With less, the change would be no
# measure of the error. With more, it might go far beyond the need.
_LEAST_CUT, _MOST_CUT = 10.0, 300.0
# The error of a solve is independent of the sample, so its square adds to a variance. It may add
# the first share of the sampling error, which smoothing then cuts about fourfold. It never adds
# more than the second share of the variance.
_SHARE_OF_ERROR, _MOST_BIAS = 0.125, 0.02
# A few samples leave some variance near zero by chance. Its relative bias is capped here.
_OUTLYING = 100.0


class LooseSolves:
    """Results that are linear in Ψ⁻¹ times samples of the data.

    Args:
        solves: All those of the posterior.
        solver: The one to use.
        result: Maps solutions (m, k) to results (p, k).
        samples: The number of samples that the variances will have at most.

    Attributes:
        bias: The estimated share that the solves add to a variance.
    """

    def __init__(
        self,
        solves: Solves,
        solver: PlannedSolver,
        result: Callable[[Tensor], Tensor],
        samples: int,
    ) -> None:
        self._tolerable = min(_SHARE_OF_ERROR * (2 / samples) ** 0.5, _MOST_BIAS)
        self._solves, self._solver, self._result = solves, solver, result
        self._tolerance = None if solver.decision.plan.solver == "lanczos" else TIGHT
        self.bias = 0.0

    def __call__(self, data: Tensor, variances: Callable[[Tensor], Tensor]) -> Tensor:
        """The results (p, k) for `data` (m, k).

        Their bias is relative to the `variances` (p,) that follow from the first few results.
        """
        if self._tolerance is not None:
            return self._result(self._solve(data, self._tolerance))
        first, self.bias, self._tolerance = self._refined(data[:, :_TRIAL], variances)
        if data.shape[1] <= _TRIAL:
            return first
        return joined_columns(first, self(data[:, _TRIAL:], variances))

    def _refined(
        self, data: Tensor, variances: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, float, float]:
        """Accurate results; then the bias of later ones, and the tolerance that gives it."""
        system, rows, cut = self._solves.system, len(data), _LEAST_CUT
        solution = self._solve(data, _LOOSEST * rows)
        results = self._result(solution)
        while True:
            # The tolerance of so small a right-hand side is relative to its own size.
            residual = data - system.psi.times(solution)
            step = self._solve(residual, rows / cut)
            solution += step
            change = self._result(step)
            squares = change.square().mean(dim=1)
            results = change.add_(results)
            ratios = (squares / variances(results)).nan_to_num(0, 0)
            # The step shows the errors before it, and leaves at most one part in `cut` of them.
            before = (
                ratios.clamp_max(_OUTLYING * cut / _LEAST_CUT).mean(),
                column_dots(residual, step).mean(),
            )
            bias, nats = system.workspace.group.broadcast(torch.stack(before).tolist())
            if bias <= cut * self._tolerable or nats <= cut * TIGHT:
                share = self._tolerable / max(bias, self._tolerable)
                return results, share * bias, max(share * nats, TIGHT)
            # A bias that rivals the variance has inflated it too, so it is larger than it seems.
            excess = bias / cut / self._tolerable
            cut = min(max(excess * max(excess / _LEAST_CUT, 2), _LEAST_CUT), _MOST_CUT)

    def _solve(self, rhs: Tensor, tolerance: float) -> Tensor:
        return self._solves.solve(rhs, self._solver, tolerance)
