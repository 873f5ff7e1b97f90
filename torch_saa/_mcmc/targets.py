"""The posterior of the field at one θ, as a Gaussian approximation times what that leaves out.

In the coordinates x of a `Target`, the density is N(x; 0, P) exp(−Φ(x)). The better the
approximation, the flatter Φ is, and the longer are the steps that Hamiltonian Monte Carlo can take.
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._linalg.factorizations import cholesky, cholesky_solve
from .._nonlinear.problem import InverseProblem
from .._operators.adapters import adopt
from .._operators.sampling import dense_root
from .._planning.cost_model import product_cost
from .._posterior.conditioning import FOR_SAMPLES, Conditioning
from .._solvers.solver import DirectSolver
from .._support.random import gaussian
from .._system.system import System
from .misfit import Compressed, Misfit, exact_whitener

# The overhead of one call of a few tensor operations, and that of building a model's operators, as
# `Operator.cost`. They are about 0.2 ms and 3 ms.
_STEP_OVERHEAD, _BUILD_OVERHEAD = 1e7, 1.5e8


class Target(Protocol):
    """States x are columns (d, k), one for each chain. Φ may depend on θ.

    Attributes:
        build_cost: The work of making it, as `Operator.cost`.
        step_cost: That of one `force`.
    """

    build_cost: float
    step_cost: float

    def sample(self, rng: np.random.Generator, count: int) -> Tensor:
        """(d, count) samples of N(0, P)."""

    def potential(self, x: Tensor) -> Tensor:
        """(k,) Φ. With ½ xᵀ P⁻¹ x, it is −log p(x, data | θ)."""

    def force(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (d, k) of Φ, and P times that."""

    def unknowns(self, x: Tensor) -> Tensor:
        """(n + p, k) the field u, and below it the free coefficients β of its mean."""

    def state_of(self, other: Target, x: Tensor) -> Tensor:
        """The state with the same unknowns as the state `x` of `other`, which has the same θ."""


class NormalEquations(NamedTuple):
    """A Gaussian likelihood exp(−½ uᵀ H u + bᵀ u), and a weak Gaussian prior on β.

    Attributes:
        system: The linear Gaussian problem that it was taken from.
        matrix: H = Jᵀ R⁻¹ J (n, n).
        rhs: b = Jᵀ R⁻¹ d (n, 1).
        trend_root: A root (p, p) of the prior covariance of β.
        compressed: Any shorter form of the user's data.
    """

    system: System
    matrix: Tensor
    rhs: Tensor
    trend_root: Tensor
    compressed: Compressed | None

    @classmethod
    def of(
        cls, system: System, trend_root: Tensor, compressed: Compressed | None
    ) -> NormalEquations:
        whitener = exact_whitener(system.noise)[0]
        jacobian = whitener.times(system.forward.to_dense().double())
        rhs = jacobian.T @ whitener.times(system.batch.double())
        return cls(system, jacobian.T @ jacobian, rhs, trend_root.double(), compressed)


class DenseTarget:
    """Whitened coordinates, with P = I. Where θ moves and x stays, the field follows θ.

    The field is u = μ + T w, for a root T of its prior covariance and standard normal w. The
    approximate posterior of w has the mean ŵ and the precision C Cᵀ, and w = ŵ + C⁻ᵀ x.
    """

    def __init__(self, problem: InverseProblem, equations: NormalEquations) -> None:
        system, prior = equations.system, problem.prior
        self._equations, self._like = equations, problem.data
        self._misfit = Misfit(problem, equations.compressed)
        self._mean = prior.mean.double()[:, None]
        of_field = dense_root(adopt(prior.covariance(), prior.size)).double()
        of_trend = system.trends.design.double() @ equations.trend_root
        self._root = torch.cat([of_field, of_trend], dim=1)
        # The approximation follows the level of the noise, though not the rest of its form.
        weight = (system.noise.diagonal() / system.present_noise().diagonal()).log().mean().exp()
        seen = weight * equations.matrix @ self._root
        precision = self._root.T @ seen
        precision.diagonal().add_(1)
        self._factor = cholesky(precision)
        rhs = weight * self._root.T @ equations.rhs - seen.T @ self._mean
        self._centre = cholesky_solve(self._factor, rhs)
        self.build_cost = _BUILD_OVERHEAD + 6 * prior.size**3
        self.step_cost = _STEP_OVERHEAD + 100 * prior.size**2 + 2 * self._misfit.cost

    def sample(self, rng: np.random.Generator, count: int) -> Tensor:
        return gaussian(rng, len(self._centre), count, self._centre)

    def potential(self, x: Tensor) -> Tensor:
        white = self.white(x)
        of_prior = (white.square() - x.square()).sum(dim=0) / 2
        return (
            self._misfit.value(self._field(white)) + of_prior + self._factor.diagonal().log().sum()
        )

    def force(self, x: Tensor) -> tuple[Tensor, Tensor]:
        white = self.white(x)
        pulled = white.addmm(self._root.T, self._misfit.gradient(self._field(white)).double())
        gradient = torch.linalg.solve_triangular(self._factor, pulled, upper=False).sub_(x)
        return gradient, gradient

    def unknowns(self, x: Tensor) -> Tensor:
        white, equations = self.white(x), self._equations
        shift = equations.trend_root @ white[len(self._root) :]
        coefficients = equations.system.trends.coefficients[:, None] + shift
        return torch.cat([self._field(white), coefficients.to(self._like)])

    def state_of(self, other: Target, x: Tensor) -> Tensor:
        assert isinstance(other, DenseTarget)
        return self._factor.T @ (other.white(x) - self._centre)

    def white(self, x: Tensor) -> Tensor:
        """(n + p, k) w."""
        return torch.linalg.solve_triangular(self._factor.T, x, upper=True).add_(self._centre)

    def _field(self, white: Tensor) -> Tensor:
        return self._mean.addmm(self._root, white).to(self._like)


class ImplicitTarget:
    """The departure of u and β from the mean of `posterior`, which needs only solves with Ψ.

    If `problem` is linear and Gaussian, the approximation is exact. Φ is then the negative log
    marginal likelihood, whatever x is.
    """

    def __init__(self, problem: InverseProblem, posterior: Conditioning) -> None:
        system, self._posterior = posterior.system, posterior
        self._misfit = None if problem.is_linear_gaussian else Misfit(problem)
        self._whitener = None if self._misfit is None else exact_whitener(system.noise)[0]
        self._size, rows = system.prior.size, len(system.data)
        self.build_cost = _BUILD_OVERHEAD + rows**3 + rows * system.psi.cost
        self.step_cost = _BUILD_OVERHEAD / 3 + 100 * product_cost(posterior.solves.system)

    def sample(self, rng: np.random.Generator, count: int) -> Tensor:
        fields, root = self._posterior.centred_samples(rng, count), self._trend_root()
        of_trend = root @ gaussian(rng, root.shape[1], count, root)
        return torch.cat([fields + of_trend[: self._size], of_trend[self._size :]])

    def potential(self, x: Tensor) -> Tensor:
        if self._misfit is None:
            return self._marginal_loss()
        u = self.unknowns(x)[: self._size]
        return self._misfit.value(u) - self._whitened_errors(u).square().sum(dim=0) / 2

    def force(self, x: Tensor) -> tuple[Tensor, Tensor]:
        assert self._misfit is not None
        assert self._whitener is not None
        u, forward = self.unknowns(x)[: self._size], self._posterior.system.forward
        linearised = forward.t_times(self._whitener.t_times(self._whitened_errors(u)).to(u))
        gradient = self._misfit.gradient(u) - linearised
        # A trajectory that has diverged is rejected anyway, and must not reach the solver.
        is_usable = gradient.square().square().sum(dim=0).isfinite()
        usable, root = gradient.where(is_usable, 0), self._trend_root()
        kick = root @ (root[: self._size].T @ usable)
        kick[: self._size] += self._posterior.covariance_times(usable, FOR_SAMPLES)
        gradient = torch.cat([usable, torch.zeros_like(x[self._size :])])
        return gradient.where(is_usable, torch.nan), kick

    def unknowns(self, x: Tensor) -> Tensor:
        coefficients = self._posterior.conditioned.best.coefficients
        return x + torch.cat([self._posterior.means, coefficients[:, None]])

    def state_of(self, other: Target, x: Tensor) -> Tensor:
        return other.unknowns(x) - self.unknowns(0 * x)

    def _trend_root(self) -> Tensor:
        """(n + p, p) what p independent errors of β add to u and to β."""
        return torch.cat([self._posterior.trend_root[0], self._posterior.conditioned.best.root])

    def _whitened_errors(self, u: Tensor) -> Tensor:
        assert self._whitener is not None
        system = self._posterior.system
        return self._whitener.times((system.forward.times(u) - system.batch).double())

    def _marginal_loss(self) -> Tensor:
        """(1,) F with β integrated out under a flat prior, which is the restricted likelihood."""
        posterior, trends = self._posterior, self._posterior.system.trends
        _, weights, best, _ = posterior.conditioned
        solver = posterior.solves.solver(1).solver
        assert isinstance(solver, DirectSolver)
        residuals = (
            posterior.system.data - trends.seen_fixed - trends.seen_design @ best.coefficients
        )
        return (solver.logdet() + residuals @ weights) / 2 - best.root.slogdet()[1]
