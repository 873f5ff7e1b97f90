"""The ways to run Lanczos on G Ψ Gᵀ, and the choice of the quickest that is accurate enough.

1. In float32, with the preconditioner GᵀG as the inner product. A step applies it once.
2. In float32, with G and Gᵀ in each step. The rounding grows only as the root of that of the first.
3. Likewise, in the precision of the model.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._linalg.lanczos import InnerProduct, MatMul
from .._operators.operator import Operator
from .._preconditioners.low_rank import LowRankFactor
from .._preconditioners.preconditioner import Factor
from .._support.arrays import in_column_blocks
from .._support.memory import blocks
from .._support.random import generator, rademacher
from .._system.system import System

# The entries of a block of columns. The allocator keeps arrays of this size for reuse, and returns
# much larger ones to the system.
_PRODUCT_ENTRIES = 2**21


@dataclass(frozen=True)
class Recurrence:
    """One of those ways.

    Attributes:
        product: The matrix that Lanczos runs on: G Ψ Gᵀ, or Ψ if there is an inner product.
        is_single: Whether its steps are in float32, below the precision of the model.
        rounding: What that adds to a probe's estimate, in nats.
        floor: The squared relative error that rounding leaves in a solve.
        inner_product: If there is one: the factor G, and the product with GᵀG in float32.
    """

    product: MatMul
    is_single: bool = False
    rounding: float = 0.0
    floor: float = 0.0
    inner_product: tuple[LowRankFactor, MatMul] | None = None

    def starts(self, whitened: Tensor) -> tuple[Tensor, InnerProduct | None]:
        """The arguments of `lanczos` that stand for the start vectors `whitened` (m, k)."""
        if self.inner_product is None:
            return whitened, None
        factor, times = self.inner_product
        return factor.inverse_times(whitened), InnerProduct(times, factor.t_times(whitened))


class Recurrences:
    """Those for one `system` and `factor`. Each is built and measured when it is first needed."""

    def __init__(self, system: System, factor: Factor, *, allows_single: bool) -> None:
        self.system, self.factor, self._allows_single = system, factor, allows_single

    def within(self, rounding: float, floor: float = math.inf) -> Recurrence:
        """The quickest whose measured `rounding` and `floor` are below these."""
        accurate = (x for x in self._in_single() if x.rounding < rounding and x.floor < floor)
        return next(accurate, self._in_full)

    @cached_property
    @torch.no_grad()
    def signal_to_noise(self) -> float:
        """The factor by which rounding is amplified, as in `Statistics`."""
        ratio = self.factor.signal_to_noise
        if ratio is None:
            # This is Hutchinson's estimate of tr(R⁻¹ A Q Aᵀ), from one probe.
            whitened = self._signs * self.system.noise.diagonal().rsqrt()[:, None]
            ratio = (whitened * self.system.signal.times(whitened)).sum().item()
        return ratio * self.factor.noise_share

    def _in_single(self) -> Iterator[Recurrence]:
        if self._allows_single:
            if isinstance(self.factor, LowRankFactor) and self.factor.is_invertible:
                yield self._with_inner_product
            yield self._with_both_factors

    @cached_property
    def _in_full(self) -> Recurrence:
        return Recurrence(_whitened(self.system.psi, self.factor))

    @cached_property
    def _with_both_factors(self) -> Recurrence:
        product = _whitened(self._psi_in_single, self.factor.in_single())
        rounding = self._error(product(self._signs.float()))
        return Recurrence(product, True, rounding, rounding**2 / len(self._signs))

    @cached_property
    def _with_inner_product(self) -> Recurrence:
        factor, psi, signs = self.factor, self._psi_in_single, self._signs
        assert isinstance(factor, LowRankFactor)
        inverse = factor.solver_in_single()
        # Both are Gᵀ times the signs. The rounding of the second does not limit a solve.
        both = inverse(factor.inverse_times(signs).float()), factor.t_times(signs).float()
        pushed = factor.times(psi.times(torch.cat(both, dim=1)).to(signs))
        # GᵀG errs in the resolved modes, and a logarithm sees that relative to their eigenvalue.
        of_all, of_psi = self._error(pushed[:, :1]) / factor.shrinkage, self._error(pushed[:, 1:])
        floor = of_psi**2 / len(signs) / factor.shrinkage
        return Recurrence(psi.times, True, max(of_all, of_psi), floor, (factor, inverse))

    def _error(self, product: Tensor) -> float:
        """What the error of a `product` (m, 1) of G Ψ Gᵀ with the signs adds to a form, in nats."""
        errors = (product - self._right_product)[:, 0]
        size = (errors.norm() + (errors @ self._signs[:, 0]).abs()).nan_to_num(math.inf)
        return self.system.workspace.group.broadcast(size.item())

    @cached_property
    def _psi_in_single(self) -> Operator:
        return self.system.psi.in_single()

    @cached_property
    def _signs(self) -> Tensor:
        return rademacher(generator(0), len(self.system.data), 1, self.system.data)

    @cached_property
    def _right_product(self) -> Tensor:
        return self._in_full.product(self._signs)


def _whitened(psi: Operator, factor: Factor) -> MatMul:
    """The product with G Ψ Gᵀ."""

    def product(columns: Tensor) -> Tensor:
        return factor.times(psi.times(factor.t_times(columns)))

    def cut(count: int) -> Iterator[slice]:
        # In narrow blocks, the many temporary arrays of a product reuse the same memory.
        fewest = max(psi.fewest_columns, factor.fewest_columns)
        return blocks(count, psi.width, max(_PRODUCT_ENTRIES, fewest * psi.width))

    return lambda columns: in_column_blocks(product, columns, cut)
