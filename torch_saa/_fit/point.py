"""What is kept of one evaluation of F."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .._system.trends import FittedTrend

# A variance with a smaller share is minor: F is nearly quadratic in it, down to zero.
MINOR_SHARE = 0.15
# In nats: what F may jump by where an approximate prior chooses other neighbours.
_JUMP = 10.0


@dataclass(frozen=True)
class Curvature:
    """Of F at `x` (K,). For a variance, F's slope by its logarithm is `traces` − `forms`.

    Attributes:
        matrix: (K, K) by x; for a variance, by its relative change.
        traces: (K,) ½ tr(Ψ⁻¹ ∂Ψ).
        forms: (K,) ½ zᵀ ∂Ψ z, with z = Ψ⁻¹ r.
        shares: (K,) how much of Ψ each variance makes up, where it acts. 1 for other coordinates.
    """

    x: np.ndarray
    matrix: np.ndarray
    traces: np.ndarray
    forms: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True)
class Point:
    """F at the coordinates `x` (K,), without its graph.

    Attributes:
        samples: (N,) F from each probe; N = 1 if it is exact.
        bias: What the value may be off by, whatever the probes.
        failure: Why the numerics fell short, with the remedy; empty if they did not.
        solution: (m, 1 + p) the solves with the data and the trends.
        weights: (m,) Ψ⁻¹ r.
        steps: Of Lanczos, for each probe.
        epoch: Points of one epoch share their probes and preconditioner, and so most noise.
        approximation: That of the prior. Values under two different ones cannot be compared.
        is_accurate: False if it was made cheaply, only to find a direction.
    """

    x: np.ndarray
    samples: np.ndarray
    gradient: np.ndarray
    curvature: Curvature | None
    bias: float
    std_error: float
    failure: str
    fitted: list[FittedTrend]
    solution: Tensor
    weights: Tensor
    steps: float
    epoch: Hashable = 0
    approximation: Hashable = ()
    is_accurate: bool = True

    @property
    def value(self) -> float:
        return float(self.samples.mean())

    @property
    def is_exact(self) -> bool:
        return len(self.samples) == 1

    @property
    def is_minor(self) -> np.ndarray:
        """A mask of the variances that are near enough to zero to reach it in one step."""
        if self.curvature is None:
            return np.zeros(len(self.x), dtype=bool)
        return self.curvature.shares < MINOR_SHARE

    def distance(self, x: np.ndarray) -> float:
        """How far Ψ at `x` is from Ψ here, in log units."""
        change = x - self.x
        if self.curvature is not None:
            shares = np.minimum(self.curvature.shares / MINOR_SHARE, 1)
            of_psi = np.log1p(shares * np.expm1(change.clip(-30, 30)) / 2)
            change = np.where(self.is_minor, of_psi, change)
        return float(np.abs(change).max(initial=0))

    def noise_against(self, other: "Point") -> float:
        """How much the two values may differ by chance."""
        biases = self.bias + other.bias + _JUMP * (self.approximation != other.approximation)
        if self.epoch == other.epoch:
            return _chance(self.samples - other.samples) + biases
        return math.hypot(_chance(self.samples), _chance(other.samples)) + biases


def _chance(samples: np.ndarray) -> float:
    count = len(samples)
    # Three standard errors, and more where a handful of samples say little of their own scatter.
    return (3 + 8 / count) * samples.std(ddof=1) / math.sqrt(count) if count > 1 else 0.0
