"""The Matérn kernel of any smoothness, accurate at any distance from the origin."""

import math
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.special import gammaln, kve
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._support.constraints import register_positive


class Matern(Kernel):
    """The correlation 2^(1−ν) / Γ(ν) · x^ν K_ν(x), at x = √(2ν) · distance / ℓ.

    `lengthscales` is 1, or the number of axes for one ℓ on each.
    """

    has_lengthscale = True

    def __init__(self, nu: float, lengthscales: int) -> None:
        with torch.device("cpu"):
            super().__init__(ard_num_dims=lengthscales if lengthscales > 1 else None)
        self.nu = nu
        register_positive(self, "raw_lengthscale", (1, lengthscales))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if not diag:
            x1, x2 = x1[..., :, None, :], x2[..., None, :, :]
        # Differences, not the expanded square, which cancels for points that are close.
        squares = [(a - b).square_() for a, b in zip(x1.unbind(-1), x2.unbind(-1), strict=True)]
        rates = 2 * self.nu / self.lengthscale[0].square()
        if len(rates) == 1:
            squares = [sum(squares[1:], squares[0])]
        scaled = [square * rate for square, rate in zip(squares, rates, strict=True)]
        return _Correlation.apply(sum(scaled[1:], scaled[0]), self.nu)


class _Correlation(torch.autograd.Function):
    """The Matérn correlation as a function of x², which unlike x is smooth in ℓ at distance 0."""

    @staticmethod
    def forward(ctx: Any, squared: Tensor, nu: float) -> Tensor:
        x = squared.sqrt()
        value, slope = _closed_form(x, nu) if nu in (0.5, 1.5, 2.5) else _bessel_form(x, nu)
        ctx.save_for_backward(slope)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * ctx.saved_tensors[0], None


def _closed_form(x: Tensor, nu: float) -> tuple[Tensor, Tensor]:
    """The correlation and its derivative by x²."""
    # Denormal numbers, further out, would slow every product that follows.
    cutoff = -math.log(torch.finfo(x.dtype).tiny) / 4
    x = x.clamp_max_(cutoff)
    decay = x.neg().exp_()
    if nu == 0.5:
        return decay, (decay / x).mul_(-0.5).masked_fill_(x == 0, 0)
    linear = torch.addcmul(decay, x, decay)
    if nu == 1.5:
        return linear, decay.mul_(-0.5)
    return torch.addcmul(linear, x.square_(), decay, value=1 / 3), linear / -6


def _bessel_form(x: Tensor, nu: float) -> tuple[Tensor, Tensor]:
    """As `_closed_form`. torch has no K_ν, so SciPy takes each distinct distance, on the host."""
    distinct, position = np.unique(x.cpu().double().numpy(), return_inverse=True)
    positive = np.clip(distinct, 1e-100, 1e8)
    logs = (1 - nu) * math.log(2) - gammaln(nu) + nu * np.log(positive) - positive
    value = np.exp(logs + _log_scaled_bessel(nu, positive))
    slope = -np.exp(logs + _log_scaled_bessel(abs(nu - 1), positive)) / (2 * positive)
    value[distinct == 0], slope[distinct == 0] = 1, 0
    value, slope = (torch.from_numpy(y[position].reshape(x.shape)).to(x) for y in (value, slope))
    return value, slope


def _log_scaled_bessel(order: float, x: np.ndarray) -> np.ndarray:
    """log(eˣ K_order(x)), by the upward recurrence on ratios, since K itself overflows."""
    steps, base = divmod(order, 1)
    start = kve(base, x)
    result, ratio = np.log(start), kve(base + 1, x) / start
    for step in range(1, int(steps) + 1):
        result += np.log(ratio)
        ratio = 1 / ratio + 2 * (base + step) / x
    return result
