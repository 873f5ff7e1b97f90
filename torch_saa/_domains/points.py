"""Scattered points."""

from typing import Any

from torch import Tensor

from .._support.inputs import real_matrix
from .base import Domain


class Points(Domain):
    """Unknowns at any `coordinates` (n, dim)."""

    def __init__(self, coordinates: Any) -> None:
        self._coordinates = real_matrix(coordinates, "domain (a Grid or points)")

    @property
    def points(self) -> Tensor:
        return self._coordinates


def as_domain(domain: Any) -> Domain:
    """`domain` itself, or the `Points` that a bare array stands for."""
    return domain if isinstance(domain, Domain) else Points(domain)
