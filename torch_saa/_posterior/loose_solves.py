"""Solves for samples, which are only as accurate as the result that is made of them needs.

No fixed tolerance would do. A solve errs in units of the prior variance, which may be a million
times the posterior one. So the first solve goes on until its result stops changing, and that shows
the tolerance for all later ones.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._planning.planned_solver import PlannedSolver
from .._support.arrays import column_dots
from .solves import TIGHT, Solves

# The squared relative error at which the result is first looked at.
_LOOSEST = 3e-2
# Between two looks, the squared error falls by a factor between these. With less, the change would
# be no measure of the error. With more, it might go far beyond the need.
_LEAST_CUT, _MOST_CUT = 5.0, 300.0
# The last look but one aims at this multiple of the tolerable bias, so that the last confirms it.
_AIM = 2.0
# The error of a solve is independent of the sample, so its square adds to a variance. It may add
# the first share of the sampling error, which smoothing then cuts about fourfold. It never adds
# more than the second share of the variance.
_SHARE_OF_ERROR, _MOST_BIAS = 0.125, 0.02
# A few samples leave some variance near zero by chance. Its relative bias is capped here.
_OUTLYING = 10.0
# The result is looked at for this many columns.
_WATCHED = 2


class _Look(NamedTuple):
    """The `results` (p, k) of a solution x so far, and the mean of the forms dataᵀ x."""

    results: Tensor
    form: Tensor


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
        self._tolerance = _LOOSEST * len(solves.system.data)
        self._is_settled, self.bias = False, 0.0
        self._last: _Look | None = None

    def __call__(self, data: Tensor, variances: Callable[[Tensor], Tensor]) -> Tensor:
        """The results (p, k) for `data` (m, k).

        Their bias is relative to the `variances` (p,) that follow from the first few results.
        """
        tighten = partial(self._tightened, data, variances)
        found = self._solver.solve(data, self._tolerance, tighten)
        self._solves.check(found.statistics)
        self._last = None
        return self._result(found.vectors)

    def _tightened(
        self, data: Tensor, variances: Callable[[Tensor], Tensor], solution: Tensor, met: float
    ) -> float:
        """The tolerance that is needed, as far as a `solution` (m, k) that has `met` one shows."""
        # A solve meets an earlier tolerance when it has begun again, with another preconditioner.
        if self._is_settled or met > self._tolerance:
            return self._tolerance
        watched, cut = solution[:, :_WATCHED], _LEAST_CUT
        before = self._last
        self._last = _Look(self._result(watched), column_dots(data[:, :_WATCHED], watched).mean())
        if before is not None:
            change, foreseen = self._biases(before, self._last, variances(self._last.results))
            # Under a poor preconditioner, the errors that matter most may be the last to go. So a
            # large change is never taken to have left only a small error.
            self.bias = max(foreseen, change / _LEAST_CUT)
            if self.bias <= self._tolerable or met <= TIGHT:
                self._is_settled = True
                return met
            cut = min(max(foreseen / self._tolerable / _AIM, _LEAST_CUT), _MOST_CUT)
        self._tolerance /= cut
        return self._tolerance

    def _biases(self, before: _Look, now: _Look, variances: Tensor) -> list[float]:
        """The bias that has gone since `before`, and what is left if all errors act alike."""
        ratios = (now.results - before.results).square_().mean(dim=1) / variances
        # In conjugate gradients, the form gains just what the squared error loses.
        left = (self._tolerance / (now.form - before.form).abs()).clamp_max(_LEAST_CUT)
        biases = torch.stack([ratios, left * ratios]).nan_to_num(0, 0).clamp_max(_OUTLYING)
        return self._solves.system.workspace.group.broadcast(biases.mean(dim=1).tolist())
