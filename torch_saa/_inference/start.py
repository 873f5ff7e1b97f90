"""Start values from the data, which make the work independent of units."""

import torch
from linear_operator.operators import LinearOperator

from .._operators.foreign import adopt
from .._solvers.system import System
from .._support.random import generator, rademacher
from .trends import FreeTrends

# A first guess at how much of the data's scatter is noise.
_NOISE_SHARE = 0.1
# For tr(A Q Aᵀ), which is needed only to within a factor of two.
_PROBES = 4


@torch.no_grad()
def start_from_data(system: System, *, everything: bool = False) -> None:
    """Split the scatter about the mean between the prior and the noise. See `Prior.start`."""
    forward, data, prior, free = system.forward, system.data, system.prior, FreeTrends(system)
    residual, values = system.residual(free.fixed), free.present
    if not free.is_empty:
        drift = free.drift()
        residual, values = drift.rhs[:, 0], drift.coefficients(drift.rhs.T @ drift.rhs)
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
    if free.trends and not everything:
        covariance = adopt(prior.covariance(), prior.size)
        cheap = covariance.has_entries
        variances = (
            covariance.diagonal()
            if cheap
            else prior.sampler(rough=True)(generator(0), _PROBES).square()
        )
        amplitude = (gain(covariance) * variances.mean().item()) ** 0.5
        for each in free.fitted(values, values):
            each.trend.start(each.coefficients, amplitude)
