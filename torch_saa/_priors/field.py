"""The description of a prior's geometry that preconditioners use."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._domains.domain import Domain
from .._domains.points import Points, as_domain
from .._operators.matrices import Identity
from .._operators.operator import Operator
from .._operators.scattered import Kernel
from .._operators.structure import chain


@dataclass(frozen=True)
class Field:
    """A set of unknowns that have locations and a kernel, so that a basis can interpolate them.

    Attributes:
        domains: A domain, or a tuple of Kronecker factors with the slowest first.
        kernel: Returns the covariances (a, b) between float64 locations (a, axes) and (b, axes),
            whose columns run over all the domains. Unless `is_exact` is true, a mismatch with Q
            costs only speed.
        is_exact: True if Q is known to equal `kernel`, which must then accept leading batch
            dimensions too.
        placement: A sparse float64 map from the field's values to the prior's unknowns, or None if
            they are the same.
        is_white: True if the values are independent, so that there is nothing to interpolate.
    """

    domains: tuple[Domain, ...]
    kernel: Kernel
    _: KW_ONLY
    is_exact: bool = False
    placement: Operator | None = None
    is_white: bool = False

    def __post_init__(self) -> None:
        given = self.domains if isinstance(self.domains, tuple) else (self.domains,)
        object.__setattr__(self, "domains", tuple(map(as_domain, given)))

    @cached_property
    def axes(self) -> int:
        """The number of coordinates of a location, summed over the domains."""
        return sum(domain.points.shape[1] for domain in self.domains)

    @property
    def size(self) -> int:
        """The number of values in the field."""
        return math.prod(map(len, self.domains))

    def placed_or_whole(self) -> Operator:
        """Return `placement`, or else the identity in float64 on the CPU."""
        anchor = torch.zeros(0, dtype=torch.float64, device="cpu")
        return Identity(anchor, order=self.size) if self.placement is None else self.placement

    def within(self, outer: Operator) -> Field:
        """Return this field as part of a larger prior, into which `outer` maps the unknowns."""
        return replace(self, placement=chain(outer, self.placed_or_whole()))

    def locations(self) -> Tensor:
        """Return the (size, axes) locations of all values, in float64 on the CPU."""
        result = self.domains[0].points
        for points in (domain.points for domain in self.domains[1:]):
            slow = result.repeat_interleave(len(points), dim=0)
            result = torch.cat([slow, points.repeat(len(result), 1)], dim=1)
        return result

    def positions_in_cells(self) -> Tensor:
        """Return (size, any) positions, in units of each domain's typical spacing."""
        return Field(tuple(Points(in_cells(x)) for x in self.domains), self.kernel).locations()


def in_cells(domain: Domain) -> Tensor:
    """Return the positions (n, any) of a domain's points, in units of its typical spacing."""
    positions = domain.embed(domain.points)
    return (positions - positions.mean(dim=0)) / torch.from_numpy(domain.resolution)
