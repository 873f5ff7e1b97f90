"""The seismic test problems of Chung, Miller, Sabaté Landman and Saibaba.

The domain is the unit square, with axis 0 running down from the top and axis 1 to the right.
Sources lie on the right edge, and receivers on the left and top edges. Data are frame by frame,
then source by source, then receiver by receiver.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._domains.grid import Grid
from ._domains.rays import straight_rays
from ._operators.forward import per_frame
from ._support.inputs import integer, option, positive_number
from ._support.random import gaussian, generator

__all__ = ["Problem", "dynamic_seismic", "static_seismic"]


@dataclass(frozen=True)
class Problem:
    """A synthetic problem, in float64 on the CPU.

    Attributes:
        operator: A (m, n).
        data: (m,) A · truth, with white noise.
        grid: Of the unknowns in space.
        truth: (n,), with time slowest.
        noise: The variance of that noise.
        time_grid: Of the frames, or None for a static problem.
    """

    operator: Any
    data: Tensor
    grid: Grid
    truth: Tensor
    noise: float
    time_grid: Grid | None = None


def static_seismic(
    size: int = 256,
    sources: int = 32,
    receivers: int = 45,
    *,
    phantom: str = "smooth",
    noise_level: float = 0.02,
    seed: int = 0,
) -> Problem:
    """Travel times through `size` × `size` cells, with ray lengths in units of the square.

    `phantom` is "smooth" (four bumps) or "blocky" (sharp-edged bodies). `noise_level` is the norm
    of the noise over that of the clean data.
    """
    grid, operator = _survey(size, sources, receivers)
    y, x = (grid.points.numpy() + 0.5 / size).T
    draw = _bumps if option(phantom, "phantom", ("smooth", "blocky")) == "smooth" else _bodies
    truth = torch.from_numpy(draw(x, y))
    data, noise = _add_noise(operator @ truth, noise_level, seed)
    return Problem(operator, data, grid, truth, noise)


def dynamic_seismic(
    size: int = 128,
    sources: int = 20,
    receivers: int = 20,
    frames: int = 50,
    *,
    noise_level: float = 0.02,
    seed: int = 0,
) -> Problem:
    """Two bumps that turn through a right angle, seen by the same rays in every frame.

    Ray lengths are in cells. `noise_level` is the norm of the noise over that of the clean data.
    """
    grid, rays = _survey(size, sources, receivers)
    operator = per_frame(rays * size, frames)
    y, x = np.meshgrid(*[np.linspace(0, 1, size)] * 2, indexing="ij")
    turn = np.linspace(0, math.pi / 2, frames)[:, None, None]
    images = sum(
        np.exp(-((x - 0.5 - np.cos(angle) / 4) ** 2 + (y - 0.5 - np.sin(angle) / 4) ** 2) / 0.04)
        for angle in (turn, turn + 4 * math.pi / 3)
    )
    truth = torch.from_numpy(np.ravel(images))
    data, noise = _add_noise(operator @ truth, noise_level, seed)
    return Problem(operator, data, grid, truth, noise, Grid((frames,)))


def _survey(size: int, sources: int, receivers: int) -> tuple[Grid, Tensor]:
    def midpoints(count: int) -> np.ndarray:
        return (np.arange(count) + 0.5) / max(count, 1)

    on_left = integer(receivers, "receivers") // 2
    starts = [(1 - t, 1) for t in midpoints(integer(sources, "sources"))]
    ends = [(1 - t, 0) for t in midpoints(on_left)] + [
        (0, t) for t in midpoints(receivers - on_left)
    ]
    grid = Grid((integer(size, "size"),) * 2)
    rays = straight_rays(grid, np.repeat(starts, receivers, axis=0), np.tile(ends, (sources, 1)))
    return grid, rays


def _bumps(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    bumps = ((1, 0.6, 0.6), (0.5, 0.5, 0.3), (0.7, 0.2, 0.7), (0.9, 0.8, 0.2))
    field = np.sum(
        [a * np.exp(-(((x - cx) / 0.3) ** 2) - ((y - cy) / 0.25) ** 2) for a, cx, cy in bumps], 0
    )
    return field / field.max()


def _bodies(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    # Value, centre and half-widths of each rectangle.
    boxes = (
        (1.0, 0.25, 0.25, 0.12, 0.08),
        (0.6, 0.7, 0.2, 0.06, 0.12),
        (0.8, 0.55, 0.55, 0.15, 0.05),
        (1.0, 0.85, 0.7, 0.05, 0.05),
        (0.5, 0.35, 0.78, 0.08, 0.1),
    )
    return np.sum([a * (abs(x - cx) < w) * (abs(y - cy) < h) for a, cx, cy, w, h in boxes], 0)


def _add_noise(clean: Tensor, level: float, seed: int) -> tuple[Tensor, float]:
    noise = gaussian(generator(seed), len(clean), 1, clean)[:, 0]
    noise *= positive_number(level, "noise_level", allow_zero=True) * clean.norm() / noise.norm()
    return clean + noise, noise.square().mean().item()
