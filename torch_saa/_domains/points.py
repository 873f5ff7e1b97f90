"""Scattered points."""

from typing import Any

from torch import Tensor

from .._support import inputs
from .base import Domain


class Points(Domain):
    """Unknowns at any `coordinates` (n, dim)."""

    def __init__(self, coordinates: Any) -> None:
        self._coordinates = inputs.coordinates(coordinates, "domain (a Grid or points)")

    @property
    def points(self) -> Tensor:
        return self._coordinates


def as_domain(domain: Any) -> Domain:
    """`domain` itself, or the `Points` that a bare array stands for."""
    return domain if isinstance(domain, Domain) else Points(domain)
