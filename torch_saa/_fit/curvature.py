"""The average-information matrix, ½ (∂ᵢΨ z)ᵀ Ψ⁻¹ (∂ⱼΨ z) with z = Ψ⁻¹ r.

It is the mean of the observed and the expected curvature of F, without their costly traces. It
costs one product and one loose solve for each parameter.
"""

import numpy as np
import torch
from torch import Tensor

from .._inference.model import InverseModel
from .._inference.objective import Evaluation
from .._solvers.system import System
from .coordinates import Coordinates

# A bound on the solves' relative error. The matrix is a noisier estimate of curvature than that.
_ACCURACY = 0.1


class AverageInformation:
    """For the trainable parameters of one model."""

    def __init__(self, model: InverseModel, coordinates: Coordinates, highest: np.ndarray) -> None:
        self._model, self._coordinates, self._highest = model, coordinates, highest
        self._of_noise = coordinates.owned_by(model.likelihood) & ~coordinates.owned_by(model.prior)
        # Those found to multiply all of Q, whose tangent is then the signal itself.
        self._multiplies_signal = np.zeros(len(coordinates), dtype=bool)
        # Differences then lose as much to rounding as to curvature, in an ill-conditioned Ψ.
        self._step = model.system().precision.eps ** (1 / 3)

    def at(self, x: np.ndarray, system: System, found: Evaluation) -> np.ndarray:
        """The matrix (K, K), from the evaluation of `system` at `x`, whose graph stays valid."""
        moves_mean = system.prior.fixed_mean().requires_grad or system.forward.requires_grad
        slope, of_penalty = self._penalty_slope(), np.zeros((len(x), len(x)))
        z, of_psi, of_mean = found.weights[:, None], [], []
        with torch.no_grad():
            signal, noise = system.push(z), system.noise.times(z)
            residual = system.residual(system.prior.mean) if moves_mean else None
        for i, unit in enumerate(np.eye(len(x))):
            step = -self._step if x[i] + self._step > self._highest[i] else self._step
            with self._coordinates.visiting(x + step * unit):
                of_penalty[i] = (self._penalty_slope() - slope) / step
                with torch.no_grad():
                    moved = self._model.system()
                    of_psi.append(self._tangent(i, step, moved, z, signal, noise) / 2**0.5)
                    if residual is not None:
                        of_mean.append(
                            (moved.residual(moved.prior.mean) - residual)[:, None] / step
                        )
        with torch.no_grad():
            parts = [self._information(found, torch.cat(x, dim=1)) for x in (of_psi, of_mean) if x]
        return sum(parts, (of_penalty + of_penalty.T) / 2)

    def _tangent(
        self, i: int, step: float, moved: System, z: Tensor, signal: Tensor, noise: Tensor
    ) -> Tensor:
        if self._of_noise[i]:
            return (moved.noise.times(z) - noise) / step
        if self._multiplies_signal[i]:
            return signal
        tangent = (moved.push(z) - signal) / step
        is_signal = (tangent - signal).norm() < 2 * abs(step) * signal.norm()
        self._multiplies_signal[i] = self._coordinates.is_scale[i] and is_signal
        return tangent

    def _information(self, found: Evaluation, columns: Tensor) -> np.ndarray:
        used = columns.any(dim=0).cpu().numpy()
        matrix = np.zeros((len(used), len(used)))
        if used.any():
            block = found.information(columns[:, np.flatnonzero(used).tolist()], _ACCURACY)
            matrix[np.ix_(used, used)] = block.cpu().numpy()
        return matrix

    def _penalty_slope(self) -> np.ndarray:
        system = self._model.system()
        penalty = system.penalty() + system.noise_penalty()
        if not isinstance(penalty, Tensor):
            return np.zeros(len(self._coordinates))
        return self._coordinates.gradient(penalty)
