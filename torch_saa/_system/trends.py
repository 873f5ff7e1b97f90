"""The prior's mean, split into what is fixed and the linear part that the data can see."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._operators.checks import entry_precision
from .._operators.operator import Operator
from .._priors.means import Trend
from .._priors.prior import Prior
from .._support.arrays import sent
from .._support.precision import Precision
from .._support.random import gaussian, generator
from .workspace import Workspace

# A column of X is invisible if its image under A is below this many ε of the image that it would
# have with random signs. It is a round margin above the rounding of a sum.
_INVISIBLE = 30
# The random vectors that measure the size of each row, which is needed only roughly.
_ROW_PROBES = 4


class FittedTrend(NamedTuple):
    """A trend with its best β (p,), their standard errors, and a mask of those that were held."""

    trend: Trend
    coefficients: Tensor
    std_errors: Tensor
    held: Tensor


def keep_trends(fitted: list[FittedTrend]) -> None:
    """Leave each fitted β in its prior."""
    for each in fitted:
        each.trend.assign(each.coefficients)


@dataclass(frozen=True, eq=False)
class Trends:
    """μ = `fixed` + `design` β. Coefficients that the data cannot see are held, in `fixed`.

    Attributes:
        parts: The prior's trends.
        all_coefficients: Theirs, one after another. Differentiable.
        is_free: A mask of those that make up β (p,).
        fixed: (n,).
        design: (n, p), where p may be 0.
        seen_fixed: A `fixed` (m,).
        seen_design: A `design` (m, p).
        bounds: Pairs of a vector g (p,) and a scalar h, for each of which a fit keeps gᵀβ ≥ h.
    """

    parts: tuple[Trend, ...]
    all_coefficients: Tensor
    is_free: Tensor
    fixed: Tensor
    design: Tensor
    seen_fixed: Tensor
    seen_design: Tensor
    bounds: tuple[tuple[Tensor, Tensor], ...] = ()

    @classmethod
    def of(cls, prior: Prior, forward: Operator, workspace: Workspace) -> Trends:
        """The mean of `prior` as it stands, and its image under A = `forward`."""

        remember = workspace.cache.get

        def seen(name: str, columns: Tensor) -> Tensor:
            is_trained = columns.requires_grad or (forward.requires_grad and columns.any())
            if torch.is_grad_enabled() and is_trained:
                return forward @ columns
            zeros = forward.zeros(forward.shape[0], columns.shape[1])
            return remember(
                name, columns, lambda: forward.times(columns).detach() if columns.any() else zeros
            )

        parts = tuple(prior.trends())
        fixed = prior.fixed_mean() if parts else prior.mean
        design = torch.cat([fixed.new_zeros(len(fixed), 0), *(x.design for x in parts)], dim=1)
        values = torch.cat([fixed.new_zeros(0), *(x.coefficients.reshape(-1) for x in parts)])
        marks = (
            remember("visible trends", design, lambda: seen_columns(workspace, design))
            if parts
            else []
        )
        is_free = sent(torch.tensor(marks, dtype=torch.bool, device="cpu"), design.device)
        if not all(marks):
            fixed = fixed + design @ values.detach().masked_fill(is_free, 0)
            design = design[:, is_free]
        seen_fixed = seen("fixed mean", fixed[:, None])[:, 0]
        return cls(parts, values, is_free, fixed, design, seen_fixed, seen("trends", design))

    @property
    def count(self) -> int:
        """p."""
        return self.design.shape[1]

    @property
    def coefficients(self) -> Tensor:
        """β (p,) as it stands. Differentiable."""
        return self.all_coefficients[self.is_free]

    @property
    def mean(self) -> Tensor:
        """μ (n,)."""
        return self.fixed + self.design @ self.coefficients

    @property
    def seen_mean(self) -> Tensor:
        """A μ (m,)."""
        return self.seen_fixed + self.seen_design @ self.coefficients

    @property
    def has_no_parameters(self) -> bool:
        """Whether some β can be found only in closed form."""
        return any(not trend.parameters for trend in self.parts)

    def held(self, seen_mean: Tensor | None = None) -> Trends:
        """The same μ with nothing free. `seen_mean` (m,) is A μ, if that is at hand."""
        return Trends(
            parts=(),
            all_coefficients=self.all_coefficients[:0],
            is_free=self.is_free[:0],
            fixed=self.mean,
            design=self.design[:, :0],
            seen_fixed=self.seen_mean if seen_mean is None else seen_mean,
            seen_design=self.seen_design[:, :0],
        )

    def unbounded(self) -> Trends:
        return replace(self, bounds=())

    def zeroed(self) -> Trends:
        """A mean of zero, for data from which the mean was taken out beforehand."""
        held = self.held(torch.zeros_like(self.seen_fixed))
        return replace(held, fixed=torch.zeros_like(self.fixed))

    def shifted(self, seen_mean: Tensor) -> Trends:
        """With a fixed offset in the data, so that their mean at the present β is `seen_mean`."""
        return replace(self, seen_fixed=self.seen_fixed + (seen_mean - self.seen_mean))

    def on_rows(self, kept: Tensor) -> Trends:
        return replace(self, seen_fixed=self.seen_fixed[kept], seen_design=self.seen_design[kept])

    def fitted(self, values: Tensor, errors: Tensor) -> list[FittedTrend]:
        """Each trend, from the free `values` (p,) and their standard `errors`."""
        widths = [trend.design.shape[1] for trend in self.parts]
        present = self.all_coefficients.detach()
        columns = (
            present.masked_scatter(self.is_free, values),
            torch.zeros_like(present).masked_scatter(self.is_free, errors),
            ~self.is_free,
        )
        return list(map(FittedTrend, self.parts, *(x.split(widths) for x in columns), strict=True))


@torch.no_grad()
def seen_columns(workspace: Workspace, design: Tensor) -> list[bool]:
    """For each column of `design` (n, p), whether A shows it apart from those before it."""
    forward = workspace.operator
    precision = Precision(forward.dtype, workspace.rounding)
    norms = design.norm(dim=0)
    basis, triangle = torch.linalg.qr(design / norms.masked_fill(norms == 0, 1))
    least = 1e3 * torch.finfo(design.dtype).eps
    if len(design) < len(norms) or torch.linalg.svdvals(triangle)[-1] < least:
        raise ValueError(
            "The columns of the mean's X are zero or linearly dependent. Drop the redundant "
            'covariates, or use a fixed mean such as mean="zero".'
        )
    white = gaussian(generator(0), len(basis), _ROW_PROBES, basis)
    scrambled = basis.norm(dim=1, keepdim=True) * white
    sizes = forward.times(scrambled).norm(dim=1, keepdim=True) / _ROW_PROBES**0.5
    eps = max(precision.eps, entry_precision(forward))
    # Each row in its own units, unless it is itself no more than the rounding of the others.
    sizes = sizes.masked_fill(sizes <= _INVISIBLE * precision.eps * sizes.max(), torch.inf)
    image = torch.linalg.qr((forward.times(basis) / sizes).nan_to_num(0))[1]
    floor = _INVISIBLE * eps * len(sizes) ** 0.5
    seen: list[int] = []
    for column in range(len(norms)):
        span = torch.linalg.qr(triangle[:, [*seen, column]])[0]
        if len(seen) < len(image) and torch.linalg.svdvals(image @ span)[-1] > floor:
            seen.append(column)
    return workspace.group.broadcast([column in seen for column in range(len(norms))])
