"""The forward matrix of rays along great circles."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.inputs import instance
from .._support.memory import blocks
from .rays import assemble, end_points
from .sphere import check_latitudes, on_sphere
from .sphere_grid import SphereGrid

# In radians: ends this near to opposite fix no circle; a ray this near a face is on both sides.
_ANTIPODAL, _NUDGE = 1e-7, 1e-11
# In radians: through a corner two cuts coincide up to rounding, and leave such a sliver.
_SLIVER = 1e-14


def great_circles(grid: SphereGrid, starts: Any, ends: Any) -> Tensor:
    """The length of each shorter arc in each cell, as a sparse (m, n) float64 tensor.

    `starts` and `ends` are (m, 2) latitudes and longitudes in degrees; either may be one point that
    all rays share. Lengths are in the units of the grid's radius. Parts outside the grid or in
    masked cells count for nothing. A ray along a face is shared equally by the cells on both sides.
    """
    instance(grid, "grid", SphereGrid, "a SphereGrid")
    starts, ends = end_points(starts, ends, 2)
    check_latitudes(starts[:, 0], "starts")
    check_latitudes(ends[:, 0], "ends")
    first, last = (on_sphere(torch.from_numpy(x.copy()), 1).numpy() for x in (starts, ends))
    normal = np.cross(first, last - first)
    sines = np.linalg.norm(normal, axis=1)
    angles = np.arctan2(sines, (first * last).sum(axis=1))
    if (opposite := angles > np.pi - _ANTIPODAL).any():
        raise ValueError(
            f"Ray {opposite.argmax()} has antipodal ends, which no single great circle joins. "
            "Split it at a point on its path, and add the two rows."
        )
    normal /= np.where(sines > 0, sines, 1)[:, None]
    along, unknowns = np.cross(normal, first), grid.unknowns()
    pieces: list[tuple[np.ndarray, ...]] = []
    for block in blocks(len(first), 8 * sum(grid.shape)):
        cuts = _crossings(grid, first[block], along[block], angles[block, None])
        ray, piece = np.nonzero(np.diff(cuts, axis=1) > _SLIVER)
        entry, leave, row = cuts[ray, piece, None], cuts[ray, piece + 1, None], ray + block.start
        middles = first[row] * np.cos((entry + leave) / 2) + along[row] * np.sin(
            (entry + leave) / 2
        )
        cells = np.stack([_cell(grid, middles + side * normal[row]) for side in (_NUDGE, -_NUDGE)])
        # Along the grid's own edge, the cell inside takes it all.
        for cell in np.where(cells < 0, cells[::-1], cells):
            column = np.where(cell < 0, -1, unknowns.ravel()[cell])
            kept = column >= 0
            pieces.append((row[kept], column[kept], grid.radius * (leave - entry)[kept, 0] / 2))
    return assemble(pieces, angles, len(grid))


def _crossings(
    grid: SphereGrid, first: np.ndarray, along: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """The sorted t in [0, angle] at which first · cos t + along · sin t meets a face, or ends."""
    north, east = map(np.radians, grid.layout().edges)
    planes = np.stack([-np.sin(east), np.cos(east)])
    meridians = np.arctan2(-first[:, :2] @ planes, along[:, :2] @ planes) % np.pi
    height, top = np.hypot(first[:, 2:], along[:, 2:]), np.arctan2(along[:, 2:], first[:, 2:])
    with np.errstate(all="ignore"):
        reach = np.arccos(np.sin(north) / height)
    # The highest and the lowest point too, since a ray over a pole jumps in longitude there.
    parallels = np.hstack([top + reach, top - reach, top, top + np.pi]) % (2 * np.pi)
    cuts = np.hstack([0 * angles, angles, meridians, np.nan_to_num(parallels)])
    return np.sort(np.minimum(cuts, angles), axis=1)


def _cell(grid: SphereGrid, positions: np.ndarray) -> np.ndarray:
    """The cell in C order of each unit vector; −1 outside the grid."""
    x, y, z = positions.T
    places = np.degrees(np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))
    index = np.floor(grid.in_cells(places)).astype(int)
    inside = ((index >= 0) & (index < grid.shape)).all(axis=1)
    return np.where(inside, index[:, 0] * grid.shape[1] + index[:, 1], -1)
