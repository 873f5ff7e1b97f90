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
from .cost_model import CostModel, Prediction
from .projection import projection_bytes

_KINDS: tuple[Callable[[tuple[int, ...]], Basis], ...] = (
    SplineBasis,
    partial(SplineBasis, degree=3),
    ChebyshevBasis,
)
_STARTER_NODES = 400
# In nats: below this, a smaller standard error is not worth much time.
_AMPLE_STD_ERROR = 0.1
# But halving it is always worth this factor in time.
_SMALL_PREMIUM = 1.2


def _score(prediction: Prediction) -> float:
    return prediction.time * math.sqrt(prediction.std_error + _AMPLE_STD_ERROR)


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
    found: dict[Basis | None, Prediction] = {None: model.predict_without_basis()}
    for kind in _KINDS:
        tried: list[Basis] = []
        for basis, missed_variance in _refinements(kind, model):
            # With more nodes than data, the surrogate is harder to factor than Ψ itself.
            needless = math.prod(basis.nodes) > psi.shape[0]
            if needless or projection_bytes(basis, forward, len(model.axes)) > memory_limit:
                break
            latest = found[basis] = model.predict(basis, missed_variance)
            # A coarser basis misses at least as much, though its few cells may not show it.
            for coarser in tried:
                error = max(found[coarser].std_error, latest.std_error)
                found[coarser] = found[coarser]._replace(std_error=error)
            tried.append(basis)
            floor = _score(latest._replace(time=latest.least_time, std_error=0))
            if floor >= _SMALL_PREMIUM * min(map(_score, found.values())):
                break
    best = min(found, key=lambda x: _score(found[x]))
    time, std_error, _ = found[best]
    near = (x for x in found if found[x].time <= _SMALL_PREMIUM * time)
    finest = min(near, key=lambda x: found[x].std_error)
    return finest if found[finest].std_error < std_error / 2 else best


def starter_basis(domains: Sequence[Domain], rows: int) -> Basis:
    """Hat functions of modest rank, for a first look when θ may be far from right."""
    points = [coordinates(domain) for domain in domains]
    levels = [len(np.unique(x)) for each in points for x in each.T]
    budget, counts = float(min(_STARTER_NODES, 4 * rows)), [1] * len(levels)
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
