"""Arrays that are computed from a kernel, together with their derivatives by its parameters.

A kernel matrix, or Vecchia's factor, is costly to compute and depends on very few parameters. So we
compute its derivative by each in the same pass, where the kernel offers that. Any number of
backward passes, and the differences behind a curvature, are then sums of stored arrays.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from .._operators.scattered import Kernel, Taylor
from .._support.cache import copied, same, version_of
from .kernel import BoundKernel

# The derivatives by more parameters than this would take too much memory.
_MOST_PARAMETERS = 3
_extrapolates = ContextVar("extrapolates", default=False)


@runtime_checkable
class Differentiated(Protocol):
    """A kernel that can give its own derivatives. If it has an expansion point, it is unrotated."""

    def expansion_point(self) -> Tensor | None:
        """The (p,) differentiable values that all its parameters act through, if there are such."""

    def with_derivatives(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The covariances (..., a, b) and their derivatives by those, as (1 + p, ..., a, b)."""


class _KeptArrays(NamedTuple):
    """The `arrays` for the kernel with this `version`, and their expansion point `at` (p,)."""

    arrays: Tensor
    at: Tensor | None
    version: Any


@contextmanager
def to_first_order() -> Iterator[None]:
    """Let an expansion that was just computed serve for parameters that are only nudged from it."""
    token = _extrapolates.set(True)
    try:
        yield
    finally:
        _extrapolates.reset(token)


def expand(
    kernel: BoundKernel, source: Any, compute: Callable[[Kernel], Tensor], power: float = 1.0
) -> Taylor | None:
    """An array that depends on `source` and `kernel` alone; None if the kernel does not allow this.

    `compute` gets a kernel of placed positions, whose result has a further first axis: the values,
    and then their derivatives. It returns the array likewise. The array must be proportional to the
    kernel's variance raised to `power`.
    """
    if kernel.cache is None:
        return None
    correlation = kernel.without_variance()
    module, version = correlation.module, version_of(correlation.module)
    point = _expansion_point(module)
    needs_derivatives = torch.is_grad_enabled() and bool(correlation.leaves)
    if point is None and needs_derivatives:
        return None
    sources = source, kernel.like[:0]
    found, terms = kernel.cache.find(Taylor, sources), 1
    has_derivatives = found is not None and len(found.arrays) > 1 and point is not None
    is_current = found is not None and same(found.version, version)
    if has_derivatives and not is_current and _extrapolates.get():
        terms = len(found.arrays)
    elif not is_current or (needs_derivatives and not has_derivatives):
        # The old arrays are freed first, so that two sets are never held together.
        found = kernel.cache.find(Taylor, None)
        with torch.no_grad():
            arrays = compute(
                module.with_derivatives if needs_derivatives else values_only(correlation)
            )
        found = _KeptArrays(arrays, None if point is None else point.detach(), copied(version))
        kernel.cache.put(Taylor, sources, found)
    coefficients = found.arrays.new_ones(1)
    if needs_derivatives or terms > 1:
        coefficients = torch.cat([coefficients, (point - found.at).to(coefficients)])
    if correlation is not kernel:
        coefficients = coefficients * kernel.module.outputscale.to(coefficients) ** power
    return Taylor(coefficients, found.arrays[: len(coefficients)], terms)


def is_mirror_symmetric(kernel: BoundKernel) -> bool:
    """Whether it is known that the kernel stays the same when any one axis is reversed."""
    return (
        kernel.cache is not None and _expansion_point(kernel.without_variance().module) is not None
    )


def _expansion_point(module: torch.nn.Module) -> Tensor | None:
    point = module.expansion_point() if isinstance(module, Differentiated) else None
    return point if point is None or len(point) <= _MOST_PARAMETERS else None


def values_only(kernel: BoundKernel) -> Kernel:
    """The kernel as `expand` gives it to `compute`, with no derivatives."""
    return lambda left, right: kernel.between_placed(left, right)[None]
