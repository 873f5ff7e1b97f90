"""Start values from the data, which make the work independent of units."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._operators.base import Operator
from ._priors import Prior
from ._random import generator, rademacher

# A first guess at how much of the data's scatter is noise.
_NOISE_SHARE = 0.1
_PROBES = 4


@dataclass(frozen=True)
class StartValues:
    """Rough values, in the user's units."""

    noise: float
    variance: float
    # Of a linear mean, by ordinary least squares; None for any other mean.
    coefficients: Tensor | None


@torch.no_grad()
def start_values(
    forward: Operator, data: Tensor, prior: Prior, weights: Tensor, memory_limit: float
) -> StartValues:
    """Split the scatter about the mean between the prior and noise of relative `weights`."""
    coefficients = None
    if prior._linear_mean is None:
        residual = data - forward.times(prior._mean()[:, None])[:, 0]
    else:
        columns = prior._design()
        design = forward.times(columns)
        # A mean that A all but annihilates, as differences do a constant, must not start huge.
        gain = forward.times(rademacher(generator(0), len(columns), 1, data)).norm()
        scales = design.norm(dim=0) + 1e-6 * gain * columns.abs().amax(dim=0)
        scales = scales.masked_fill(scales == 0, 1)
        inverse = torch.linalg.pinv(design / scales, atol=1e-6)
        coefficients = inverse @ data / scales
        residual = data - design @ coefficients
    # Data that the mean explains to rounding leave no scatter, and all-zero data no scale at all.
    if residual.norm() <= 1e3 * torch.finfo(data.dtype).eps * data.norm():
        residual = data if data.any() else torch.ones_like(data)

    pulled = forward.t_times(rademacher(generator(0), len(data), _PROBES, data))
    signal = (pulled * prior._covariance(memory_limit).times(pulled)).sum() / _PROBES
    if signal <= 0:
        raise ValueError("A is zero, so the data say nothing of the unknowns. Check its units.")
    return StartValues(
        noise=_NOISE_SHARE * (residual.square() / weights).mean().item(),
        variance=((1 - _NOISE_SHARE) * residual.square().sum() / signal * prior.variance).item(),
        coefficients=coefficients,
    )
