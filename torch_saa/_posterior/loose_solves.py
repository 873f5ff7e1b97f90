"""Solves for samples, which are only as accurate as the result that is made of them needs.

No fixed tolerance would do. A solve errs in units of the prior variance, which may be a million
times the posterior one. So the first few columns are refined until the result stops changing, and
that shows the tolerance for all later ones.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._planning.planned_solver import PlannedSolver
from .._planning.posterior_work import full_block
from .._support.arrays import column_dots, side_by_side
from .solves import TIGHT, Solves

# The squared relative error of the first solve.
_LOOSEST = 3e-2
# A refinement cuts the squared error by a factor between these. With less, the change would be no
# measure of the error. With more, it might go far beyond the need.
_LEAST_CUT, _MOST_CUT = 10.0, 300.0
# The error of a solve is independent of the sample, so its square adds to a variance. It may add
# the first share of the sampling error, which smoothing then cuts about fourfold. It never adds
# more than the second share of the variance.
_SHARE_OF_ERROR, _MOST_BIAS = 0.125, 0.02
# A few samples leave some variance near zero by chance. Its relative bias is capped here.
_OUTLYING = 100.0
# The bias for each nat of a solve's error grows as that error falls. So the tolerance of later
# solves is scaled from a measured bias that is at most this multiple of the tolerable one.
_NEAR = 2.0
# A refinement that only measures that bias needs no more than this many columns.
_MEASURED = 4


class _Refinement(NamedTuple):
    """The `results` (p, k) after a step that was to `cut` the squared error by that factor.

    The step shows the errors before it: the `bias` of a variance, and the `nats` of the solve.
    """

    results: Tensor
    cut: float
    bias: float
    nats: float


class LooseSolves:
    """Results that are linear in Ψ⁻¹ times samples of the data.

    Args:
        solves: All those of the posterior.
        solver: The one to use.
        result: Maps solutions (m, k) to results (p, k).
        samples: The number of samples that the variances will have at most.

    Attributes:
        bias: The estimated share that the solves so far add to a variance.
    """

    _last: _Refinement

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
        self._trial: Iterator[_Refinement] | None = None
        self._has_first_results, self.bias = False, 0.0

    def __call__(self, data: Tensor, variances: Callable[[Tensor], Tensor]) -> Tensor:
        """The results (p, k) for `data` (m, k).

        Their bias is relative to the `variances` (p,) that follow from the first few results.
        """
        if self._tolerance is not None or self._has_first_results:
            return self._result(self._solve(data, self._later_tolerance()))
        count = max(2, full_block(self._solves.system))
        self._trial = self._refinements(data[:, :count], variances)
        self._last = self._refined_until(lambda x: x.bias <= x.cut * self._tolerable)
        first, self.bias = self._last.results, self._last.bias / self._last.cut
        self._has_first_results = True
        if count >= data.shape[1]:
            return first
        return side_by_side(first, self(data[:, count:], variances))

    def _later_tolerance(self) -> float:
        if self._tolerance is None:
            last, most = self._last, _NEAR * self._tolerable
            if last.bias > most:
                last = self._refined_until(lambda x: x.bias <= most)
            self.bias = min(last.bias, self._tolerable)
            self._tolerance = max(last.nats * (self.bias / last.bias if last.bias else 1), TIGHT)
            self._trial = None
            del self._last
        return self._tolerance

    def _refined_until(self, is_enough: Callable[[_Refinement], bool]) -> _Refinement:
        assert self._trial is not None
        return next(x for x in self._trial if is_enough(x) or x.nats <= TIGHT)

    def _refinements(
        self, data: Tensor, variances: Callable[[Tensor], Tensor]
    ) -> Iterator[_Refinement]:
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
            measured = (
                ratios.clamp_max(_OUTLYING * cut / _LEAST_CUT).mean(),
                column_dots(residual, step).mean(),
            )
            bias, nats = system.workspace.group.broadcast(torch.stack(measured).tolist())
            yield _Refinement(results, cut, bias, nats)
            if self._has_first_results:
                data, solution, results = (x[:, :_MEASURED] for x in (data, solution, results))
            # A bias that rivals the variance has inflated it too, so it is larger than it seems.
            excess = bias / cut / self._tolerable
            cut = min(max(excess * max(excess / _LEAST_CUT, 2), _LEAST_CUT), _MOST_CUT)

    def _solve(self, rhs: Tensor, tolerance: float) -> Tensor:
        return self._solves.solve(rhs, self._solver, tolerance)
