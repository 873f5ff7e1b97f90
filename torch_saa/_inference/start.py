"""Start values from the data, which make the work independent of units."""

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._operators.foreign import adopt
from .._solvers.system import System
from .._support.random import generator, rademacher

# A first guess at how much of the data's scatter is noise.
_NOISE_SHARE = 0.1
# For tr(A Q Aᵀ), which is needed only to within a factor of two.
_PROBES = 4


@torch.no_grad()
def start_from_data(system: System, *, everything: bool = False) -> None:
    """Split the scatter about the mean between the prior and the noise. See `Prior.start`."""
    forward, data, prior = system.forward, system.data, system.prior
    trends, residual = prior.trends(), system.residual(prior.fixed_mean())
    coefficients = []
    for trend in trends:
        found, residual = _least_squares(system, trend.design, residual)
        coefficients.append(found)
    # Data that the mean explains to rounding leave no scatter, and all-zero data no scale at all.
    if residual.norm() <= 1e3 * torch.finfo(data.dtype).eps * data.norm():
        residual = data if data.any() else torch.ones_like(data)
    pulled = forward.t_times(rademacher(generator(0), len(data), _PROBES, data))
    if not pulled.any():
        raise ValueError("A is zero, so the data say nothing of the unknowns. Check its units.")

    def gain(covariance: LinearOperator) -> float:
        system.workspace.products += _PROBES
        signal = (pulled * adopt(covariance, prior.size).times(pulled)).sum() / _PROBES
        return ((1 - _NOISE_SHARE) * residual.square().sum() / signal).item() if signal else 1.0

    system.noise_model.start(_NOISE_SHARE**0.5 * residual, system.observed, everything=everything)
    prior.start(gain, everything=everything)
    if trends and not everything:
        covariance = adopt(prior.covariance(), prior.size)
        amplitude = (gain(covariance) * covariance.diagonal().mean().item()) ** 0.5
        for trend, found in zip(trends, coefficients, strict=True):
            trend.start(found, amplitude)


def _least_squares(system: System, columns: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
    """The ordinary least-squares coefficients of A `columns`, and what they leave of `data`."""
    design = system.forward.times(columns)
    # A mean that A all but annihilates, as differences do a constant, must not start huge.
    gain = system.forward.times(rademacher(generator(0), len(columns), 1, data)).norm()
    scales = design.norm(dim=0) + 1e-6 * gain * columns.abs().amax(dim=0)
    scales = scales.masked_fill(scales == 0, 1)
    coefficients = torch.linalg.pinv(design / scales, atol=1e-6) @ data / scales
    return coefficients, data - design @ coefficients
