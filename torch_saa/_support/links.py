"""s = link(u), entry by entry, for a field whose Gaussian prior is on u."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions.transforms import ExpTransform, Transform

from .inputs import real_vector

# A linearised exponential is trusted for a step of at most this in u, a factor of 7 in s.
_LOG_REACH = 2.0
# The nodes of the Gauss–Hermite rule for a mean over a Gaussian. They reach 14 standard deviations.
_NODES = 60


@dataclass(frozen=True)
class Link:
    """A monotonic `function`. `reach` is the longest step in u to linearise it over."""

    function: Callable[[Tensor], Tensor]
    reach: float = math.inf

    @property
    def is_exponential(self) -> bool:
        return self.function is torch.exp

    @property
    def is_unitless(self) -> bool:
        """Whether u is a logarithm or a log odds, and so has no unit."""
        return math.isfinite(self.reach)

    def slope(self, u: Tensor) -> Tensor:
        with torch.enable_grad():
            u = u.detach().requires_grad_()
            return torch.autograd.grad(self.function(u).sum(), u)[0]

    def log_slope_change(self, u: Tensor) -> Tensor:
        """The change in the logarithm of the slope over a unit step about `u`. It is 1 for exp."""
        return (self.slope(u + 0.5) / self.slope(u - 0.5)).log().nan_to_num(0, 0, 0)

    def averaged(self, variance: Tensor) -> Link:
        """u ↦ the mean of s, over a Gaussian about u."""
        return replace(self, function=lambda u: self.moments(u, variance)[0])

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of s, from those of u."""
        if self.is_exponential:
            first = (mean + variance / 2).exp()
            return first, first.square() * variance.expm1()
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        middle, deviation = self.function(mean), variance.sqrt()
        first, second = torch.zeros_like(mean), torch.zeros_like(mean)
        for node, weight in zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True):
            change = self.function(mean + node * deviation) - middle
            first = first + weight * change
            second += weight * change.detach().square()
        return middle + first, (second - first.square()).clamp_min(0)


def as_link(link: Any) -> Link | None:
    """From any form that `InverseModel` takes."""
    if link is None:
        return None
    if isinstance(link, ExpTransform) or (isinstance(link, str) and link == "exp"):
        return Link(torch.exp, _LOG_REACH)
    if isinstance(link, str) and link == "softplus":
        return Link(torch.nn.functional.softplus)
    if isinstance(link, Transform):
        if (
            link.domain.event_dim
            or not link(torch.tensor([-3.0, 0, 3], device="cpu")).isfinite().all()
        ):
            raise ValueError("link must act on each entry alone, and take every real number.")
        return Link(link)
    if not isinstance(link, tuple | list) or len(link) != 2:
        raise ValueError(
            'link must be "exp", "softplus", bounds (low, high) or a '
            f"torch.distributions.Transform, but got {link!r}."
        )
    low, high = real_vector(link, "link", unchecked=True).tolist()
    if not low < high or (math.isinf(low) and math.isinf(high)):
        raise ValueError(
            f"link's bounds must be (low, high) with low < high, and one finite, but got {link}."
        )
    return (
        as_link("exp")
        if (low, high) == (0, math.inf)
        else Link(partial(_bounded, low, high), _LOG_REACH)
    )


def _bounded(low: float, high: float, u: Tensor) -> Tensor:
    if math.isinf(high):
        return low + u.exp()
    return high - (-u).exp() if math.isinf(low) else low + (high - low) * u.sigmoid()
