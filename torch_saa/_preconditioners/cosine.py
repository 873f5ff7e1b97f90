"""For an image of a whole grid under a blur: cosines then all but diagonalise Ψ."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._domains.embedding import tapered
from .._domains.grid import Grid
from .._operators.composite import Product
from .._operators.dct import Cosine
from .._operators.matrices import Diagonal
from .._operators.operator import Operator
from .._operators.scattered import in_blocks
from .._support.random import generator, rademacher
from .._system.system import System
from .preconditioner import Factor, Preconditioner

# A counts as a blur if the cosines explain its effect on white noise to this relative error. The
# test is loose, since a poor preconditioner costs only steps, and the planner then revises it.
_MISMATCH = 0.3
# A datum is divided by its response to a constant field, kept within this factor of the median.
_DIMMEST = 0.1


class Blur(NamedTuple):
    """A ≈ diag(`gains`) Cᵀ diag(`response`) C, for the cosine transform C of a grid of `shape`."""

    gains: Tensor
    response: Tensor
    shape: tuple[int, ...]

    @property
    def transform(self) -> Operator:
        """C diag(gains)⁻¹ (m, m)."""
        ungained = Diagonal(1 / self.gains, order=len(self.gains))
        return Product(Cosine(self.gains[:0], shape=self.shape), ungained)


@dataclass(frozen=True)
class CosineWhitener(Preconditioner):
    """Whittle's approximation, which holds but for the image's edges."""

    def factor(self, system: System) -> Factor:
        noise = system.noise.diagonal().double()
        if (blur := blur_of(system)) is None:
            # A saved state may name this preconditioner for another A, or for other gaps.
            return Factor(Diagonal(noise.rsqrt(), order=len(noise)), noise.log().sum())
        level = (noise / blur.gains**2).median()
        values = signal_spectrum(system, blur) + level
        matrix = Product(Diagonal(values.rsqrt(), order=len(values)), blur.transform)
        factor = Factor(matrix, values.log().sum() + 2 * blur.gains.log().sum())
        factor.noise_share = (level / values).mean().item()
        factor.signal_to_noise = (values / level - 1).sum().item()
        return factor


def blur_of(system: System) -> Blur | None:
    """None unless A is measured to be one, of one field on a whole grid, under white noise."""
    fields, (rows, columns) = system.fields, system.forward.shape
    if len(fields) != 1 or rows != columns or not isinstance(system.noise, Diagonal):
        return None
    grid, *others = fields[0].domains
    if others or fields[0].placement is not None or not (type(grid) is Grid and fields[0].is_exact):
        return None
    return system.remember(Blur, lambda: [_measure(system, grid)])[0]


def signal_spectrum(system: System, blur: Blur) -> Tensor:
    """(m,) the variance that the signal gives each entry of `blur.transform` times the data."""
    field = system.fields[0]
    grid = field.domains[0]
    assert isinstance(grid, Grid)
    lags, taper = system.remember("lags", lambda: _lags_and_taper(grid, blur.gains.device))
    # Cosines see a rotated kernel as the mean of its mirror images.
    mirrors = lags.new_tensor(
        [(1, *x) for x in itertools.product((1, -1), repeat=lags.shape[1] - 1)]
    )
    diagonal = field.kernel(lags.new_tensor(grid.resolution) * mirrors, lags[:1])
    mirrors = mirrors[: 1 if (diagonal == diagonal[0]).all() else None]
    values = sum(in_blocks(field.kernel, lags * x, lags[:1])[:, 0].double() for x in mirrors)
    values = (taper * values / len(mirrors)).view([size + 1 for size in grid.shape])
    for axis, size in enumerate(grid.shape):
        values = torch.fft.hfft(values, n=2 * size, dim=axis).narrow(axis, 0, size)
    if not _is_in_c_order(grid):
        values = values.permute(*reversed(range(values.ndim)))
    return values.clamp_min(0).flatten() * blur.response**2


def _lags_and_taper(grid: Grid, device: torch.device) -> tuple[Tensor, Tensor]:
    steps = np.indices([size + 1 for size in grid.shape]).reshape(len(grid.shape), -1).T
    lags = torch.from_numpy(steps * grid.resolution).to(device)
    return lags, tapered(torch.ones_like(lags[:, 0]), lags, grid.extents)


def _is_in_c_order(grid: Grid) -> bool:
    return bool((grid.unknowns().ravel() == np.arange(math.prod(grid.shape))).all())


@torch.no_grad()
def _measure(system: System, grid: Grid) -> Blur | None:
    shape = grid.shape if _is_in_c_order(grid) else grid.shape[::-1]
    if not (_is_in_c_order(grid) or np.array_equal(grid.unknowns().ravel("F"), range(len(grid)))):
        return None
    middle = tuple(size // 2 for size in shape)
    inputs = rademacher(generator(0), len(grid), 3, system.data).contiguous()
    inputs[:, 1], inputs[:, 2] = 1, 0
    inputs[int(np.ravel_multi_index(middle, shape)), 2] = 1
    of_white, of_constant, response = system.forward.times(inputs).double().T
    usual = of_constant.median()
    gains = (of_constant / usual).nan_to_num(1, 1, 1).clamp(_DIMMEST, 1 / _DIMMEST)
    response = (response / gains).view(shape)
    for axis, size in enumerate(shape):
        padded = torch.cat([response, torch.zeros_like(response)], dim=axis)
        waves = torch.fft.rfft(padded.roll(-middle[axis], axis), dim=axis)
        response = waves.real.narrow(axis, 0, size)
    blur = Blur(gains, response.flatten(), shape)
    expected = blur.response[:, None] * Cosine(gains[:0], shape=shape).times(inputs[:, :1].double())
    error = blur.transform.times(of_white[:, None]) - expected
    return (
        blur
        if system.workspace.group.broadcast(error.norm() < _MISMATCH * expected.norm())
        else None
    )
