"""Where each datum looks, for any A: the centre and the spread of its row's squared weights."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree

from .._operators.structure import picked_columns
from .._solvers.system import System
from .._support.random import generator, rademacher
from .projection import forward_of

# Random sign vectors through A. A centre is then off by a quarter of its spread.
_PROBES = 16
# Rows whose neighbourhood is looked at, to judge all.
_SAMPLE = 500


class Footprints(NamedTuple):
    """`centres` (m, dim) and `spreads` (m,), in cells."""

    centres: np.ndarray
    spreads: np.ndarray

    def overlap(self, neighbors: int) -> float:
        """The usual spread, over the radius that holds so many other data."""
        some = slice(None, None, len(self.centres) // _SAMPLE + 1)
        count = min(neighbors + 1, len(self.centres))
        radii = KDTree(self.centres).query(self.centres[some], k=[count])[0][:, 0]
        return float(np.median(self.spreads[some] / np.maximum(radii, 1e-9)))


def footprints(system: System) -> Footprints:
    """Of the first field of the prior. Computed once."""
    return system.workspace.remember(
        Footprints, lambda: system.workspace.team.agree(_measure(system))
    )


def _measure(system: System) -> Footprints:
    forward, field = forward_of(system), system.prior.fields()[0]
    positions = field.positions_in_cells().to(forward.device)
    if picks := picked_columns(forward):
        return Footprints(positions[picks[0]].cpu().numpy(), np.zeros(forward.shape[0]))
    # For signs w and a row a, the mean of (a · w)(a · w x) is Σ a² x.
    rng, ones = generator(0), torch.ones_like(positions[:, :1])
    moments = positions.new_zeros(forward.shape[0], positions.shape[1] + 2)
    for _ in range(_PROBES):
        signed = rademacher(rng, len(positions), 1, positions) * torch.cat([ones, positions], dim=1)
        pushed = forward.times(signed.to(forward.dtype)).double()
        moments[:, :-1] += pushed[:, :1] * pushed
        moments[:, -1] += pushed[:, 1:].square().sum(dim=1)
    means = (moments[:, 1:] / moments[:, :1]).nan_to_num(0, 0, 0).cpu().numpy()
    centres = means[:, :-1]
    return Footprints(centres, np.sqrt(np.maximum(means[:, -1] - (centres**2).sum(axis=1), 0)))
