"""Preconditioned stochastic Lanczos quadrature, and the gradient that reuses its vectors."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._linalg.lanczos import LanczosResult, lanczos
from .._operators.base import Gradients
from .._preconditioners.base import Factor
from .._support.random import generator, rademacher
from .base import Report, Solver
from .system import System

# Memory for fewer steps than these is refused at once.
_FEWEST_USEFUL_STEPS = 10


@dataclass(frozen=True)
class LanczosOptions:
    """See `SAAMarginalLogLikelihood`."""

    tolerance: float = 0.01
    max_steps: int = 2000
    reorthogonalize: bool | str = "auto"
    control_variate: bool = True
    # The gradient is linear in the error of the data solve, whose square the tolerance bounds.
    tightening: float = 1e-4


class LanczosSolver(Solver):
    """Runs on G Ψ Gᵀ, with fixed `probes` (m, N). With N = 0 it only solves."""

    def __init__(
        self, system: System, factor: Factor, probes: Tensor, options: LanczosOptions
    ) -> None:
        self._psi, self._factor, self._probes, self._options = system.psi, factor, probes, options
        self._system = system
        controlled = options.control_variate and probes.shape[1] and torch.is_grad_enabled()
        self._control_inputs = factor.control_inputs(system) if controlled else ()
        self.inputs = (*self._psi.representation(), *self._control_inputs)
        known = factor.signal_to_noise
        self.report = Report(signal_to_noise=_signal_to_noise(system) if known is None else known)

    def solve(self, rhs: Tensor, tolerance: float) -> Tensor:
        result = self._run(self._probes[:, :0], self._factor.times(rhs), tolerance)
        return self._factor.t_times(result.vectors)

    def inverse_form(self, rhs: Tensor, accuracy: float) -> Tensor:
        # Orthogonal columns, or the error of each would drown their small differences.
        basis, triangle = torch.linalg.qr(self._factor.times(rhs))
        solved = self._run(self._probes[:, :0], basis, accuracy * len(rhs)).vectors
        return triangle.T @ (basis.T @ solved) @ triangle

    def logdet_and_solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        count, options = self._probes.shape[1], self._options
        tolerance = options.tightening * options.tolerance
        result = self._run(self._probes, self._factor.times(rhs), tolerance)
        self.report.iterations = float(result.steps[:count].mean())
        self.report.truncation += float(result.errors[:count].mean() + result.errors[count:].sum())
        # What rounding makes of G's determinant.
        self.report.truncation += 4 * torch.finfo(torch.float64).eps * self.report.signal_to_noise
        vectors = self._factor.t_times(result.vectors)
        # ζ = Gᵀ (G Ψ Gᵀ)^(−1/2) w has covariance Ψ⁻¹.
        self._zetas = vectors[:, :count]
        logdets = self._factor.logdet + torch.from_numpy(result.log_forms[:count]).to(rhs.device)
        return logdets.to(rhs.dtype), vectors[:, count:]

    def derivative(self, logdet_weights: Tensor, vectors: Tensor, weights: Tensor) -> Gradients:
        used = logdet_weights != 0
        of_psi = self._psi.quadratic_derivative(
            torch.cat([self._zetas[:, used], vectors], dim=1),
            torch.cat([logdet_weights[used], weights]),
        )
        if not (self._control_inputs and used.any()):
            return (*of_psi, *(None for _ in self._control_inputs))
        # y = Gᵀ w is the ζ of the surrogate, whose trace is known: so is its sampling error.
        controls = self._factor.t_times(self._probes)
        scaled = self._control_slope(controls) * logdet_weights[used]
        return (*of_psi, *self._factor.control(controls[:, used], scaled))

    def _control_slope(self, controls: Tensor) -> float:
        """The regression of ζᵀ R ζ on yᵀ R y, in [0, 1]: a slope of 1 hurts when G is poor."""
        target, control = (
            (x * self._psi.noise.times(x)).double().sum(0) for x in (self._zetas, controls)
        )
        centred = control - control.mean()
        if centred.norm() <= 1e3 * torch.finfo(controls.dtype).eps * control.norm():
            return 0.0
        return (centred @ (target - target.mean()) / (centred @ centred)).clamp(0, 1).item()

    def _run(self, probes: Tensor, whitened: Tensor, tolerance: float) -> LanczosResult:
        def product(columns: Tensor) -> Tensor:
            return self._factor.times(self._psi.times(self._factor.t_times(columns)))

        result = run_lanczos(
            product, probes, whitened, tolerance, self._options, self._system, self.report
        )
        self.report.products += int(result.steps.sum())
        self._system.workspace.products += int(result.steps.sum())
        self.report.signal_to_noise = max(self.report.signal_to_noise, result.largest)
        return result


@torch.no_grad()
def _signal_to_noise(system: System) -> float:
    signs = rademacher(generator(0), len(system.data), 1, system.data)
    whitened = signs * system.noise.diagonal().rsqrt()[:, None]
    return (whitened * system.push(whitened)).sum().item()


def run_lanczos(
    product: Callable[[Tensor], Tensor],
    probes: Tensor,
    rhs: Tensor,
    solve_tolerance: float,
    options: LanczosOptions,
    system: System,
    report: Report,
) -> LanczosResult:
    """The power −1/2 on `probes` and −1 on `rhs`, in one block. A failure goes into `report`."""
    counts, limit = (probes.shape[1], rhs.shape[1]), system.workspace.memory
    vector_bytes = len(rhs) * rhs.element_size()
    system.workspace.require(
        _FEWEST_USEFUL_STEPS * sum(counts) * vector_bytes, "Lanczos", "Use fewer probes"
    )
    overlap = 0.0 if options.reorthogonalize else math.inf
    if options.reorthogonalize == "auto":
        # The usual √ε would keep T right, but cost the solves their last digits.
        overlap = torch.finfo(rhs.dtype).eps ** (2 / 3)
    result = lanczos(
        product,
        torch.cat([probes, rhs], dim=1),
        powers=np.repeat([-0.5, -1], counts).tolist(),
        # F holds half of the log-determinant.
        tolerances=np.repeat([2 * options.tolerance, solve_tolerance], counts).tolist(),
        max_steps=options.max_steps,
        tolerable_overlap=overlap,
        max_vectors=limit / vector_bytes,
        team=system.workspace.team,
    )
    if not result.converged:
        steps = result.steps.max()
        limited_by = "max_steps" if steps == options.max_steps else "memory_limit"
        report.failure = (
            f"Lanczos did not converge in {steps} steps. Raise {limited_by}, use a "
            "preconditioner with more nodes, or start from a larger noise variance."
        )
    return result
