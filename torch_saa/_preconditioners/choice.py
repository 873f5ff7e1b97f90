"""Choosing the kind and the rank of the basis. No clock is read, so the choice repeats."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._operators.base import Operator
from .._operators.psi import Psi
from .._operators.scattered import Kernel
from .bases import Basis, ChebyshevBasis, Domain, SplineBasis, coordinates
from .cost_model import CostModel
from .projection import projection_bytes

_KINDS: tuple[Callable[[tuple[int, ...]], Basis], ...] = (
    SplineBasis,
    partial(SplineBasis, degree=3),
    ChebyshevBasis,
)
_STARTER_NODES = 400
_MAX_NODES_PER_DATUM = 4
# In nats: below the default Lanczos tolerance, a smaller standard error is not worth much time.
_AMPLE_STD_ERROR = 0.01


def _score(time: float, std_error: float) -> float:
    return time * math.sqrt(std_error + _AMPLE_STD_ERROR)


def _refinements(
    kind: Callable[[tuple[int, ...]], Basis], model: CostModel
) -> Iterator[tuple[Basis, float]]:
    """Ever larger bases and their missed variance, always refining the worst axis."""
    rule, axes = kind((1,)), model.axes
    counts = [min(2, len(axis.levels)) for axis in axes]
    while True:
        missed = model.missed_variances(rule, counts)
        yield kind(tuple(counts)), missed.sum()
        open_axes = [i for i, axis in enumerate(axes) if counts[i] < len(axis.levels)]
        if not open_axes:
            return
        # Near ties go together, so that rounding cannot tell two equal axes apart.
        worst = max(missed[i] for i in open_axes)
        for i in (i for i in open_axes if missed[i] >= 0.7 * worst):
            counts[i] = min(math.ceil(1.2 * counts[i]), len(axes[i].levels))


@torch.no_grad()
def choose_basis(
    forward: Operator, psi: Psi, domains: Sequence[Domain], kernel: Kernel, memory_limit: float
) -> Basis | None:
    """The basis with the least predicted time × √(standard error), or None if none pays."""
    model = CostModel(forward, psi, domains, kernel)
    scores: dict[Basis | None, float] = {None: _score(*model.predict_without_basis()[:2])}
    for kind in _KINDS:
        times: dict[Basis, float] = {}
        for basis, missed_variance in _refinements(kind, model):
            needless = math.prod(basis.nodes) > _MAX_NODES_PER_DATUM * psi.shape[0]
            if needless or projection_bytes(basis, forward, len(model.axes)) > memory_limit:
                break
            time, std_error, least_time = model.predict(basis, missed_variance)
            times[basis] = time
            # A coarser basis misses at least as much, though its few cells may not show it.
            for coarser, its_time in times.items():
                scores[coarser] = max(scores.get(coarser, 0), _score(its_time, std_error))
            if _score(least_time, 0) >= min(scores.values()):
                break
    return min(scores, key=scores.__getitem__)


def starter_basis(domains: Sequence[Domain], rows: int) -> Basis:
    """Hat functions of modest rank, for a first look when θ may be far from right."""
    points = [coordinates(domain) for domain in domains]
    levels = [len(np.unique(x)) for each in points for x in each.T]
    budget, counts = float(min(_STARTER_NODES, _MAX_NODES_PER_DATUM * rows)), [1] * len(levels)
    for done, axis in enumerate(np.argsort(levels, kind="stable")):
        counts[axis] = max(1, min(levels[axis], round(budget ** (1 / (len(levels) - done)))))
        budget /= counts[axis]
    return SplineBasis(tuple(counts))


def encode_choice(basis: Basis | None, axes: int) -> Tensor:
    """A choice as integers for a `state_dict`: the kind, then the nodes on each axis.

    The kind is 1 for no basis, 2 for Chebyshev and 2 + degree for splines. 0 is "not yet chosen".
    """
    code = [1] + [0] * axes
    if basis is not None:
        code = [2 + getattr(basis, "degree", 0), *basis._counts(axes)]
    return torch.tensor(code, device="cpu")


def decode_choice(code: Tensor) -> Basis | None:
    """The inverse of `encode_choice`."""
    kind, *nodes = code.tolist()
    if kind < 2:
        return None
    return ChebyshevBasis(nodes) if kind == 2 else SplineBasis(nodes, degree=kind - 2)
