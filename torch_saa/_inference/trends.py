"""The linear parts of the prior's mean: which coefficients the data see, and their best values."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from .._linalg.drift import Drift
from .._operators.checks import entry_precision
from .._priors.means import Trend
from .._solvers.system import System
from .._support.errors import OutsideSupportError
from .._support.random import gaussian, generator

# In ε of A, beside a column's image with random signs: a smaller image is only rounding.
_INVISIBLE = 30
_ROW_PROBES = 4
# In nats, a penalty that no β inside a hyperprior's support reaches.
_OUTSIDE = 1e12
# In standard errors of β: the step of the differences that give a hyperprior's curvature.
_STEP = 1e-2


@dataclass(frozen=True)
class FittedTrend:
    """A trend with its best β (p,), their standard errors, and a mask of those that were held."""

    trend: Trend
    coefficients: Tensor
    std_errors: Tensor
    held: Tensor


def keep_trends(fitted: list[FittedTrend]) -> None:
    """Leave each fitted β in its prior."""
    for each in fitted:
        each.trend.assign(each.coefficients)


class FreeTrends:
    """μ = `fixed` + `design` β, over the coefficients of all trends that the data can see.

    The others are held at their present values. `design` (n, p) may have no columns.
    `present` (p,) is β as it stands.
    """

    def __init__(self, system: System) -> None:
        self._system, self.trends, self.fixed = (
            system,
            system.prior.trends(),
            system.prior.fixed_mean(),
        )
        design = torch.cat(
            [self.fixed[:, None][:, :0].detach(), *(x.design for x in self.trends)], dim=1
        )
        self._present = torch.cat(
            [design.new_zeros(0), *(x.coefficients.detach().reshape(-1) for x in self.trends)]
        )
        key = ("visible", *design.sum(dim=0).tolist())
        seen = (
            system.workspace.remember(
                key, lambda: system.workspace.team.agree(_visible(system, design))
            )
            if self.trends
            else []
        )
        self._seen = design.new_tensor(seen, dtype=torch.bool)
        self.design, self.present = design[:, self._seen], self._present[self._seen]
        self.fixed = self.fixed + design @ self._present.masked_fill(self._seen, 0)

    @property
    def is_empty(self) -> bool:
        return self.design.shape[1] == 0

    def drift(self) -> Drift:
        return Drift(self._system.forward @ self.design, self._system.residual(self.fixed))

    def fitted(self, values: Tensor, errors: Tensor) -> list[FittedTrend]:
        """Each trend, from the free `values` (p,) and their standard `errors`."""
        widths = [trend.design.shape[1] for trend in self.trends]
        whole = (
            self._present.masked_scatter(self._seen, values),
            torch.zeros_like(self._present).masked_scatter(self._seen, errors),
            ~self._seen,
        )
        return list(map(FittedTrend, self.trends, *(x.split(widths) for x in whole)))

    @torch.no_grad()
    def with_hyperpriors(self, best: Tensor, root: Tensor) -> tuple[Tensor, Tensor] | None:
        """From least squares' β and the `root` of its covariance, those under the hyperpriors.

        Returns β and the matrix to multiply `root` by, or None if no hyperprior depends on β.
        """
        if not isinstance(self._penalty(None), Tensor):
            return None

        def total(u: np.ndarray) -> float:
            return float(self._penalty(best + root @ best.new_tensor(u)))

        try:
            shift = generator(0).uniform(1, 2, len(best))
            if total(shift) == total(-shift) == total(0 * shift):
                return None
            options = {"xtol": 1e-9, "ftol": 1e-13}
            u = scipy.optimize.minimize(
                lambda u: total(u) + u @ u / 2, 0 * shift, method="Powell", options=options
            ).x
            steps = _STEP * np.eye(len(u))
            curvature = np.array(
                [
                    [
                        total(u + a + b) - total(u + a - b) - total(u - a + b) + total(u - a - b)
                        for a in steps
                    ]
                    for b in steps
                ]
            )
        finally:
            keep_trends(self.fitted(self.present, best))
        # At the edge of a support the differences mean nothing.
        curvature = curvature * (np.abs(curvature).max() < _OUTSIDE / 2) / (2 * _STEP) ** 2
        values, vectors = np.linalg.eigh(curvature)
        shrink = vectors / np.sqrt(1 + np.maximum(values, 0))
        return best + root @ best.new_tensor(u), best.new_tensor(shrink)

    def _penalty(self, values: Tensor | None) -> Tensor | float:
        if values is not None:
            keep_trends(self.fitted(values, values))
        try:
            return self._system.penalty()
        except OutsideSupportError as error:
            return self._present.new_tensor(_OUTSIDE * (1 + math.log1p(error.distance)))


@torch.no_grad()
def _visible(system: System, design: Tensor) -> list[bool]:
    """For each column, whether A shows it apart from the visible ones before it."""
    forward, norms = system.forward, design.norm(dim=0)
    basis, triangle = torch.linalg.qr(design / norms.masked_fill(norms == 0, 1))
    if (
        len(design) < len(norms)
        or torch.linalg.svdvals(triangle)[-1] < 1e3 * torch.finfo(design.dtype).eps
    ):
        raise ValueError(
            "The columns of the mean's X are zero or linearly dependent. Drop the redundant "
            'covariates, or use a fixed mean such as mean="zero".'
        )
    scrambled = basis.norm(dim=1, keepdim=True) * gaussian(
        generator(0), len(basis), _ROW_PROBES, basis
    )
    sizes = forward.times(scrambled).norm(dim=1, keepdim=True) / _ROW_PROBES**0.5
    eps = max(system.precision.eps, entry_precision(forward))
    # Each row in its own units, unless it is itself no more than the rounding of the others.
    sizes = sizes.masked_fill(sizes <= _INVISIBLE * system.precision.eps * sizes.max(), torch.inf)
    image = torch.linalg.qr((forward.times(basis) / sizes).nan_to_num(0))[1]
    floor = _INVISIBLE * eps * len(sizes) ** 0.5
    seen: list[int] = []
    for column in range(len(norms)):
        span = torch.linalg.qr(triangle[:, [*seen, column]])[0]
        if len(seen) < len(image) and torch.linalg.svdvals(image @ span)[-1] > floor:
            seen.append(column)
    return [column in seen for column in range(len(norms))]
