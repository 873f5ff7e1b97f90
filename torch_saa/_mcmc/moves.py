"""The two Markov transitions: Hamiltonian Monte Carlo for the field, and Metropolis for θ."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.special
import torch
from torch import Tensor

from .targets import Target

# The rates of acceptance that the step sizes are adapted to, for the field and for θ.
_FIELD_ACCEPTANCE, _THETA_ACCEPTANCE = 0.8, 0.25
# A trajectory lasts up to this time, where π/2 gives an independent sample of the approximation.
# It takes at most the second number of steps.
_DURATION, _MAX_STEPS = 2.5, 100
# The degrees of freedom of the distribution that proposals of θ come from. Its tails must be heavy,
# or a chain would stick in those of the posterior.
_TAILS = 4


@dataclass(frozen=True)
class Hamiltonian:
    """Split Hamiltonian Monte Carlo (Beskos et al. 2011).

    The motion in the Gaussian approximation is a rotation, which is exact. Only the force of Φ is
    integrated numerically, with the given `step`.
    """

    step: float = 0.4

    def move(
        self, target: Target, x: Tensor, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor, float, int]:
        """Take one transition from the states `x` (d, k).

        Returns the new states, their changes (k,) in Φ, the mean chance of acceptance, and the
        number of steps.
        """
        # Random steps and durations keep a chain from resonating, or from sticking in a corner.
        step = self.step * rng.uniform(0.4, 1.3)
        count = min(math.ceil(_DURATION * rng.uniform(0.4, 1) / step), _MAX_STEPS)
        cosine, sine = math.cos(step), math.sin(step)
        moved, velocity = x, target.sample(rng, x.shape[1])
        kinetic = torch.zeros_like(x)
        for index in range(count + 1):
            gradient, kick = target.force(moved)
            length = step / 2 if index in (0, count) else step
            # A kick changes ½ vᵀ P⁻¹ v by this, which needs no P⁻¹.
            kinetic.addcmul_(gradient, velocity.add(kick, alpha=-length / 2), value=-length)
            velocity = velocity.add(kick, alpha=-length)
            if index < count:
                moved, before = (cosine * moved).add_(velocity, alpha=sine), moved
                velocity = (cosine * velocity).add_(before, alpha=-sine)
        change = target.potential(moved) - target.potential(x)
        chance = (-change - kinetic.sum(dim=0)).clamp_max(0).exp().nan_to_num(0)
        is_accepted = chance.new_tensor(rng.uniform(size=len(chance))) < chance
        return (
            moved.where(is_accepted, x),
            change.where(is_accepted, 0),
            chance.mean().item(),
            count,
        )

    def adapted(self, acceptance: float) -> Hamiltonian:
        """With the step that the recent rate of `acceptance` calls for."""
        return Hamiltonian(min(self.step * _rescaling(acceptance, _FIELD_ACCEPTANCE) ** 0.5, 1.0))


@dataclass(frozen=True)
class CrankNicolson:
    """Proposals for θ that leave a Student's t with this `mean` (K,) and `root` (K, K) unchanged.

    With a `step` of 1 they are independent samples of it, and with a small one a random walk.
    """

    mean: np.ndarray
    root: np.ndarray
    step: float = 0.7

    def propose(self, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Return a proposal, and the logarithm of its Hastings ratio."""
        white, power = np.linalg.solve(self.root, theta - self.mean), (len(theta) + _TAILS) / 2
        scale = math.sqrt((_TAILS + white @ white) / 2 / rng.gamma(power))
        new = math.sqrt(1 - self.step**2) * white + self.step * scale * rng.normal(size=len(theta))
        ratio = power * math.log((_TAILS + new @ new) / (_TAILS + white @ white))
        return self.mean + self.root @ new, ratio

    def adapted(self, acceptance: float, samples: np.ndarray) -> CrankNicolson:
        """With the moments of recent `samples` (k, K), and a step for the rate of `acceptance`."""
        covariance = np.atleast_2d(np.cov(samples.T))
        # The last covariance counts for a few samples, so that the new one is never singular.
        share = 10 * len(self.mean) / (10 * len(self.mean) + len(samples))
        root = np.linalg.cholesky((1 - share) * covariance + share * self.root @ self.root.T)
        step = min(self.step * _rescaling(acceptance, _THETA_ACCEPTANCE) ** 0.5, 1.0)
        return replace(self, mean=samples.mean(axis=0), root=root, step=step)


def _rescaling(acceptance: float, wanted: float) -> float:
    """The factor on the error in the energy that would give the `wanted` rate of acceptance.

    A Gaussian error with the standard deviation σ is accepted at the rate 2 Φ(−σ/2).
    """
    ratio = scipy.special.ndtri(wanted / 2) / scipy.special.ndtri(min(acceptance, 0.99) / 2)
    return float(np.clip(ratio, 0.1, 2))
