"""What the optimiser asks of a function, and what it gets back. It knows nothing of models."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

# A variance with a smaller share is minor: the function is nearly quadratic in it, down to zero.
MINOR_SHARE = 0.15
# The most that the value may jump by between two pieces of a piecewise smooth function. It is what
# F jumps by, in nats, where a large Vecchia prior takes other neighbours.
_JUMP = 10.0


class Accuracy(NamedTuple):
    """How well an evaluation must be done.

    Attributes:
        is_fine: If false, it only has to show a direction.
        decrease: What the step to it is predicted to gain.
        doublings: How often the number of samples has been doubled.
    """

    is_fine: bool = False
    decrease: float = math.inf
    doublings: int = 0


@dataclass(frozen=True)
class Curvature:
    """The second derivatives at `x` (K,).

    A *variance* is a coordinate log v, where the function is better modelled in v than in log v.
    Its gradient is the difference of two positive parts, `rising` − `falling`, whose ratio is the
    multiplicative (MacKay) update of v.

    Attributes:
        matrix: (K, K) by x; for a variance, by its relative change.
        is_variance: (K,) marks the variances.
        rising: (K,) for F, it is ½ tr(Ψ⁻¹ ∂Ψ).
        falling: (K,) for F, it is ½ zᵀ ∂Ψ z, with z = Ψ⁻¹ r.
        shares: (K,) how much of the total each variance makes up where it acts; else 1.
    """

    x: np.ndarray
    matrix: np.ndarray
    is_variance: np.ndarray
    rising: np.ndarray
    falling: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True)
class Point:
    """The function at `x` (K,).

    Attributes:
        samples: (N,) independent estimates of the value; N = 1 if it is exact.
        gradient: (K,) an estimate of its own, which need not be the derivative of `samples`.
        curvature: None if it is not known, and is to be built up by BFGS.
        bias: What the value may be off by, however many the samples.
        std_error: That of the value, with the bias.
        failure: Why there is no usable value, with the remedy; empty if there is one.
        epoch: Points of one epoch share their random numbers, and so most of their noise.
        piece: The smooth piece of the function that `x` lies on.
        is_accurate: False if it was evaluated roughly.
        details: Anything that the function wants to keep with it.
    """

    x: np.ndarray
    samples: np.ndarray
    gradient: np.ndarray
    curvature: Curvature | None = None
    bias: float = 0.0
    std_error: float = 0.0
    failure: str = ""
    epoch: Hashable = 0
    piece: Hashable = ()
    is_accurate: bool = True
    details: Any = None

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
        """The largest change of a coordinate. A minor variance counts by its effect on a sum."""
        change = x - self.x
        if self.curvature is not None:
            shares = np.minimum(self.curvature.shares / MINOR_SHARE, 1)
            of_total = np.log1p(shares * np.expm1(change.clip(-30, 30)) / 2)
            change = np.where(self.is_minor, of_total, change)
        return float(np.abs(change).max(initial=0))

    def noise_against(self, other: Point) -> float:
        """How much the two values may differ by chance."""
        biases = self.bias + other.bias + _JUMP * (self.piece != other.piece)
        if self.epoch == other.epoch:
            return _chance(self.samples - other.samples) + biases
        return math.hypot(_chance(self.samples), _chance(other.samples)) + biases


class Function(Protocol):
    """What `minimize` minimises. `evaluations` counts the calls of `evaluate` so far."""

    @property
    def evaluations(self) -> int: ...

    def evaluate(self, x: np.ndarray, accuracy: Accuracy) -> Point:
        """The function at `x` (K,). Where it has no value, the result has a `failure`."""

    def gradient_covariance(self, point: Point, hessian: np.ndarray) -> np.ndarray:
        """(K, K) the Monte Carlo covariance of the gradient at `point`."""


def _chance(samples: np.ndarray) -> float:
    count = len(samples)
    # Three standard errors, and more where a handful of samples say little of their own variance.
    return (3 + 8 / count) * samples.std(ddof=1) / math.sqrt(count) if count > 1 else 0.0
