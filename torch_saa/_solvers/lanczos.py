"""Preconditioned stochastic Lanczos quadrature, and the gradient that reuses its vectors."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._linalg.lanczos import LanczosResult, lanczos
from .._operators.base import Gradients
from .._preconditioners.base import Factor
from .._support.memory import require_memory
from .base import Report, Solver
from .system import System

# The gradient is linear in the error of the data solve, whose square the tolerance bounds.
_SOLVE_TIGHTENING = 1e-4
# Memory for fewer steps than these is refused at once.
_FEWEST_USEFUL_STEPS = 10


@dataclass(frozen=True)
class LanczosOptions:
    """See `SAAMarginalLogLikelihood`."""

    tolerance: float = 0.01
    max_steps: int = 2000
    reorthogonalize: bool | str = "auto"
    control_variate: bool = True


class LanczosSolver(Solver):
    """Runs on G Ψ Gᵀ, with fixed `probes` (m, N). With N = 0 it only solves."""

    def __init__(
        self, system: System, factor: Factor, probes: Tensor, options: LanczosOptions
    ) -> None:
        self._psi, self._factor, self._probes, self._options = system.psi, factor, probes, options
        self._memory_limit = system.workspace.memory_limit
        controlled = options.control_variate and probes.shape[1] and torch.is_grad_enabled()
        self._control_inputs = factor.control_inputs(system) if controlled else ()
        self.inputs = (*self._psi.representation(), *self._control_inputs)
        self.report = Report(signal_to_noise=self._factor.signal_to_noise)

    def solve(self, rhs: Tensor, tolerance: float) -> Tensor:
        return self._factor.t_times(self._run(self._probes[:, :0], rhs, tolerance).vectors)

    def logdet_and_solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        count = self._probes.shape[1]
        result = self._run(self._probes, rhs, _SOLVE_TIGHTENING * self._options.tolerance)
        self.report.iterations = float(result.steps[:count].mean())
        self.report.truncation += float(result.errors[:count].mean() + result.errors[count:].sum())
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

    def _run(self, probes: Tensor, rhs: Tensor, solve_tolerance: float) -> LanczosResult:
        counts = (probes.shape[1], rhs.shape[1])
        vector_bytes = len(rhs) * rhs.element_size()
        limit, max_steps = self._memory_limit, self._options.max_steps
        least = _FEWEST_USEFUL_STEPS * sum(counts) * vector_bytes
        require_memory(least, "Lanczos", "Use fewer probes", limit)
        result = lanczos(
            lambda x: self._factor.times(self._psi.times(self._factor.t_times(x))),
            torch.cat([probes, self._factor.times(rhs)], dim=1),
            powers=np.repeat([-0.5, -1], counts).tolist(),
            # F holds half of the log-determinant.
            tolerances=np.repeat([2 * self._options.tolerance, solve_tolerance], counts).tolist(),
            max_steps=max_steps,
            tolerable_overlap=self._tolerable_overlap(rhs.dtype),
            max_vectors=limit / vector_bytes,
        )
        self.report.products += int(result.steps.sum())
        self.report.signal_to_noise = max(self.report.signal_to_noise, result.largest)
        if not result.converged:
            steps = result.steps.max()
            limited_by = "max_steps" if steps == max_steps else "memory_limit"
            self.report.failure = (
                f"Lanczos did not converge in {steps} steps. Raise {limited_by}, use a "
                "preconditioner with more nodes, or start from a larger noise variance."
            )
        return result

    def _tolerable_overlap(self, dtype: torch.dtype) -> float:
        if self._options.reorthogonalize == "auto":
            # The usual √ε would keep T right, but cost the solves their last digits.
            return torch.finfo(dtype).eps ** (2 / 3)
        return 0.0 if self._options.reorthogonalize else math.inf
