"""The factor G of the surrogate Ψ̂ = B M Bᵀ + (WᵀW)⁻¹, from Cholesky factorisations alone.

W whitens the noise. With M = L Lᵀ, K = W B L and I + KᵀK = S Sᵀ, Andrews' square-root formula gives

    Gᵀ = Wᵀ (I − K S⁻ᵀ (S + I)⁻¹ Kᵀ),   GᵀG = Ψ̂⁻¹,   logdet Ψ̂ = 2 logdet S − 2 logdet W.

It differs from the symmetric factor only by a rotation, needs no SVD, and keeps B as it is stored.
Its inverse is G⁻¹ = W⁻¹ (I + K (S + I)⁻¹ Kᵀ).
"""

import copy
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from .._linalg.factorizations import cholesky, divided_root, lower_congruence, semidefinite_root
from .._operators.matrices import Dense, Diagonal
from .._operators.operator import Gradients, Operator
from .._operators.scattered import KERNEL_ENTRY_COST
from .._operators.whitening import whitener
from .._system.system import System
from .preconditioner import Factor
from .projection import Projection

# The factorisations take about the first multiple of r³ flops, and the gradient the second. Both
# allow for triangular work running below the speed of a matrix product.
_FACTOR_CUBES, _GRADIENT_CUBES = 4, 5
# Whitening one entry of B and storing it costs about this much, as `Operator.cost`.
_WHITENING_COST = 400


def factor_cost(rank: int, rows: int = 0, *, with_gradient: bool = True) -> float:
    """The cost of a `LowRankFactor`, as `Operator.cost`. Its Gram matrix sums over `rows` anew."""
    return (
        rows * rank * (2 * rank + _WHITENING_COST)
        + (_FACTOR_CUBES + with_gradient * _GRADIENT_CUBES) * rank**3
        + (1 + with_gradient) * KERNEL_ENTRY_COST * rank**2
    )


class LowRankFactor(Factor):
    """G at one θ. Works in float64, and returns each product in the dtype that it was given.

    `base` is W with −2 logdet W, in place of the noise's own whitener. `core` is M, if that is
    at hand.

    M is divided by `shrinkage`. Where the basis misses much, G Ψ Gᵀ has a wide spectrum anyway.
    Moving the resolved modes from its lower end to its middle then costs no steps. But it lowers
    the condition number of Ψ̂, so that Ψ̂⁻¹ can be applied in float32.
    """

    def __init__(
        self,
        projection: Projection,
        system: System,
        base: tuple[Operator, Tensor] | None = None,
        core: Tensor | None = None,
        shrinkage: float = 1.0,
    ) -> None:
        self._projection, self._basis, self.shrinkage = projection, projection.operator, shrinkage
        self._whitener, logdet = base or whitener(system.noise)
        # Only for independent noise is the gradient of logdet Ψ̂ by R known.
        self._noise = (
            system.noise.detach().to(torch.float64)
            if isinstance(self._whitener, Diagonal) and isinstance(system.noise, Diagonal)
            else None
        )
        self._gram = projection.gram(self._whitener)
        root = semidefinite_root((projection.core(system) if core is None else core).detach())
        capacitance = lower_congruence(root.div_(shrinkage**0.5), self._gram)
        self.signal_to_noise = None if base else shrinkage * capacitance.diagonal().sum().item()
        capacitance.diagonal().add_(1)
        self._root, self._triangle = root, cholesky(capacitance)
        self._left = divided_root(root, self._triangle)
        self.logdet = logdet + 2 * self._triangle.diagonal().log().sum()

    @property
    def is_invertible(self) -> bool:
        """Whether `inverse_times` is available, and there is a basis to save work on."""
        return isinstance(self._whitener, Diagonal) and self._projection.rank > 0

    def times(self, columns: Tensor) -> Tensor:
        coefficients = self._basis.t_times(self._precision(columns.to(self._basis.dtype)))
        removed = self._basis.times(self._right.times(Dense(self._left).t_times(coefficients)))
        return self._whitener.times(columns - removed).to(columns.dtype)

    def t_times(self, columns: Tensor) -> Tensor:
        whitened = self._whitener.t_times(columns.to(self._basis.dtype))
        return self._deflate(whitened, self._right).to(columns.dtype)

    def inverse_times(self, columns: Tensor) -> Tensor:
        """G⁻¹ · columns (m, k)."""
        coefficients = self._basis.t_times(self._whitener.t_times(columns.double()))
        added = self._basis.times(self._root @ self._right.t_times(coefficients))
        return (columns / self._whitener.diagonal()[:, None] + added).to(columns.dtype)

    def in_single(self) -> Factor:
        narrow = self._narrowed()
        vars(narrow).update(_right=Dense(divided_root(self._root, self._shifted).float()))
        return narrow

    def solver_in_single(self) -> Callable[[Tensor], Tensor]:
        """`solve` in float32. It is accurate only while Ψ̂ is well conditioned."""
        return self._narrowed().solve

    def solve(self, columns: Tensor) -> Tensor:
        """Ψ̂⁻¹ · columns (m, k)."""
        weighted = self._precision(columns.to(self._basis.dtype))
        return self._deflate(weighted, Dense(self._left)).to(columns.dtype)

    def variances_left(self) -> Tensor:
        """(r,) the diagonal of M − M Bᵀ Ψ̂⁻¹ B M, with nothing to cancel."""
        return self._left.square().sum(dim=1)

    def explained(self, columns: Tensor) -> Tensor:
        """(k,) xᵀ Bᵀ Ψ̂⁻¹ B x for each of `columns` (r, k), in a form that cancels little."""
        whitened = torch.linalg.solve_triangular(self._root, columns, upper=False)
        left = torch.linalg.solve_triangular(self._triangle, whitened, upper=False)
        return whitened.square().sum(dim=0) - left.square().sum(dim=0)

    def control_inputs(self, system: System) -> tuple[Tensor, ...]:
        core = self._projection.core(system)
        return (core,) if self._noise is None else (core, system.noise.scale)

    def control(self, vectors: Tensor, weights: Tensor) -> Gradients:
        pairs = zip(
            self.logdet_derivative, self.quadratic_derivative(vectors, weights), strict=True
        )
        return tuple((weights.sum() * exact - x).to(vectors.dtype) for exact, x in pairs)

    def quadratic_derivative(self, vectors: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
        """The gradient of Σₖ weightsₖ vectorsₖᵀ Ψ̂ vectorsₖ, by `control_inputs`."""
        vectors, weights = vectors.double(), weights.double()
        coefficients = self._basis.t_times(vectors)
        of_core = (coefficients * weights) @ coefficients.T
        if self._noise is None:
            return (of_core,)
        return of_core, self._noise.scale_gradient(vectors.square() @ weights)

    @cached_property
    def logdet_derivative(self) -> tuple[Tensor, ...]:
        """The gradient of logdet Ψ̂, by `control_inputs`: Bᵀ Ψ̂⁻¹ B, and the diagonal of Ψ̂⁻¹."""
        explained = self._gram @ self._left
        of_core = torch.addmm(self._gram, explained, explained.T, alpha=-1)
        if self._noise is None:
            return (of_core,)
        variances = self._noise.diagonal()
        if len(self._noise.scale) == 1:
            # Only the trace is needed, and that never leaves the r × r core.
            return of_core, (len(variances) - (explained * self._left).sum()) / self._noise.scale
        leverage = torch.zeros_like(variances)
        for block in self._basis.column_blocks(self._projection.rank):
            leverage += self._basis.times(self._left[:, block]).square_().sum(dim=1)
        return of_core, self._noise.scale_gradient((1 - leverage / variances) / variances)

    @cached_property
    def _shifted(self) -> Tensor:
        """S + I."""
        shifted = self._triangle.clone()
        shifted.diagonal().add_(1)
        return shifted

    @cached_property
    def _right(self) -> Dense | _Quotient:
        """L (S + I)⁻ᵀ, as `_left` is L S⁻ᵀ."""
        return _Quotient(self._root, self._shifted)

    def _narrowed(self) -> LowRankFactor:
        narrow = copy.copy(self)
        vars(narrow).update(
            _basis=self._basis.in_single(),
            _whitener=self._whitener.in_single(),
            _left=self._left.float(),
        )
        return narrow

    def _deflate(self, columns: Tensor, right: Dense | _Quotient) -> Tensor:
        coefficients = Dense(self._left).times(right.t_times(self._basis.t_times(columns)))
        return columns - self._precision(self._basis.times(coefficients))

    def _precision(self, columns: Tensor) -> Tensor:
        return self._whitener.t_times(self._whitener.times(columns))


class _Quotient:
    """L T⁻ᵀ (r, r) for lower triangular L and T. Forming it would cost r columns' worth."""

    def __init__(self, root: Tensor, triangle: Tensor) -> None:
        self._root, self._triangle = Dense(root), triangle

    def times(self, columns: Tensor) -> Tensor:
        solved = torch.linalg.solve_triangular(self._triangle.T, columns, upper=True)
        return self._root.times(solved)

    def t_times(self, columns: Tensor) -> Tensor:
        pulled = self._root.t_times(columns)
        return torch.linalg.solve_triangular(self._triangle, pulled, upper=False)
