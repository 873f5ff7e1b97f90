"""The spectrum of the circulant in which a grid's stationary covariance is embedded."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._operators.scattered import Kernel
from .._support.arrays import empty, sent
from .._support.memory import cache_blocks
from .expansion import expand, is_mirror_symmetric, values_only
from .kernel import BoundKernel


def circulant_spectrum(
    kernel: BoundKernel,
    sizes: tuple[int, ...],
    spacing: tuple[float, ...],
    *,
    taper: np.ndarray | None = None,
    is_kept: bool = False,
) -> Tensor:
    """The eigenvalues, as `GridCovariance` takes them, of a circulant with `sizes` on its axes.

    With a `taper`, the kernel is `tapered` to those extents. If it `is_kept`, the result is
    differentiable, and is not computed again for the same kernel.
    """
    if is_mirror_symmetric(kernel):
        compute = partial(
            _from_one_quadrant, sizes=sizes, spacing=spacing, taper=taper, like=kernel.like
        )
        if not is_kept:
            return compute(values_only(kernel))[0]
        if (found := expand(kernel, (sizes, spacing), compute)) is not None:
            return found.total()
    axes = (np.fft.fftfreq(n, 1 / n) * step for n, step in zip(sizes, spacing, strict=True))
    lags = torch.from_numpy(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(sizes)))
    values = kernel.at_lags(lags)
    values = values if taper is None else tapered(values, lags, taper)
    return torch.fft.rfftn(values.reshape(sizes)).real.movedim(-1, 0).contiguous()


def tapered(values: Tensor, lags: Tensor, extents: np.ndarray) -> Tensor:
    """Taper a kernel's `values` (k,) at `lags` (k, dim) to zero at the grid's `extents` (dim,).

    The result keeps the kernel's fine scales, and its smallest circulant is positive definite.
    """
    squares = sum((axis / extent).square() for axis, extent in zip(lags.T, extents, strict=True))
    x = torch.as_tensor(squares).sqrt().clamp_max(1).to(values)
    # The taper is Wendland's compactly supported C⁶ function.
    return values * (1 - x).square().square().square() * (1 + x * (8 + x * (25 + 32 * x)))


def _from_one_quadrant(
    kernel: Kernel,
    sizes: tuple[int, ...],
    spacing: tuple[float, ...],
    taper: np.ndarray | None,
    like: Tensor,
) -> Tensor:
    """The spectra of a kernel with a further first axis, which is even along each axis.

    Its spectrum is even too, so only the lags and the frequencies from zero up are computed.
    """
    halves = [size // 2 + 1 for size in sizes]
    axes = [
        sent(torch.from_numpy(np.arange(half) * step), like.device).to(like)
        for half, step in zip(halves, spacing, strict=True)
    ]
    parts = []
    for cut in cache_blocks(halves[0], math.prod(halves[1:]), like.device):
        lags = torch.stack(torch.meshgrid(axes[0][cut], *axes[1:], indexing="ij")).flatten(1).T
        values = kernel(lags, torch.zeros_like(lags[:1]))[..., 0]
        parts.append(values if taper is None else tapered(values, lags, taper))
    values = torch.cat(parts, dim=1).unflatten(1, halves)
    for size in reversed(sizes):
        lines = values.flatten(0, -2)
        for cut in cache_blocks(len(lines), size, like.device):
            lines[cut] = torch.fft.hfft(lines[cut], n=size)[:, : lines.shape[1]]
        values = lines.view(values.shape).movedim(-1, 1)
    # The real FFT halves the last axis only, so the other axes are mirrored.
    values = values.movedim(-1, 1)
    for axis, size in enumerate(sizes[:-1], 2):
        mirrored = values.narrow(axis, 1, (size - 1) // 2).flip(axis)
        shape = *values.shape[:axis], size, *values.shape[axis + 1 :]
        values = torch.cat([values, mirrored], dim=axis, out=empty(values, *shape))
    return values.contiguous()
