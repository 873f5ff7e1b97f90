"""Predicting some of the data from the rest, at one θ."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._linalg.factorizations import cholesky
from .._operators.matrices import Diagonal
from .._planning.posterior_work import FEWEST_SMOOTHED, affords_exact
from .._support.memory import blocks
from .._support.progress import Progress
from .._system.system import System
from .conditioning import Conditioning, PosteriorOptions
from .loose_solves import LooseSolves
from .sampled_variances import variances_left, with_draws
from .solves import TIGHT, Solves

# The closed form factors a matrix for each fold, which beyond this order takes many seconds.
_MAX_FOLD = 4000
# Without the closed form, a fold costs about as much as this many samples.
_SAMPLES_EACH = 64
# Where folds are small, the columns of Ψ⁻¹ for this many data are found at once.
_BATCH = 256


class HeldOut(NamedTuple):
    """For the `rows` (k,) of one fold, and the columns B (m, p) that were to be predicted.

    Attributes:
        errors: (k, p) B there, less its prediction from the other rows.
        variances: (k,) of such errors.
        form: (p, p) Bᵀ Ψ⁻¹ B over the other rows.
    """

    rows: Tensor
    errors: Tensor
    variances: Tensor
    form: Tensor


def held_out(
    system: System, options: PosteriorOptions, folds: list[np.ndarray], columns: Tensor
) -> Iterator[HeldOut]:
    """One result for each of `folds`, which hold rising row numbers."""
    system, rows = system.for_many_products(), len(system.data)
    indices = [torch.from_numpy(x).to(columns.device) for x in folds]
    whole = Solves(system, options.request)
    # Each fold takes a few tight solves and some samples, besides a preconditioner of its own.
    samples = len(folds) * _SAMPLES_EACH
    is_small = max(map(len, folds)) <= _MAX_FOLD
    if is_small and affords_exact(system, whole.decision(_SAMPLES_EACH), rows, samples):
        return _closed_form(whole, indices, columns)
    cuts = Progress(None, "cross-validation").over(list(blocks(len(folds), 1, 1)), "folds")
    return (_by_solving(system, options, indices[cut.start], columns) for cut in cuts)


def _closed_form(whole: Solves, folds: list[Tensor], columns: Tensor) -> Iterator[HeldOut]:
    """The errors of a fold have the inverse of its block of Ψ⁻¹ as their covariance."""
    solver = whole.solver(len(columns), exact=True)
    solved = whole.solve(columns, solver, TIGHT)
    form = columns.T @ solved
    for cut in blocks(len(folds), max(map(len, folds)), _BATCH):
        picked = torch.cat(folds[cut])
        inverse = torch.cat(
            [
                whole.solve(_units(picked[x], columns), solver, TIGHT)[picked]
                for x in blocks(len(picked), len(columns))
            ],
            dim=1,
        )
        for rows, own in zip(
            folds[cut],
            torch.arange(len(picked), device=picked.device).split(list(map(len, folds[cut]))),
            strict=True,
        ):
            covariance = torch.cholesky_inverse(cholesky(inverse[own[:, None], own]))
            errors = covariance @ solved[rows]
            yield HeldOut(rows, errors, covariance.diagonal(), form - solved[rows].T @ errors)


def _by_solving(
    system: System, options: PosteriorOptions, rows: Tensor, columns: Tensor
) -> HeldOut:
    kept = torch.ones_like(system.data, dtype=torch.bool).index_fill_(0, rows, False)
    others = system.on_rows(kept)
    solves = Solves(others, options.request, fewest_columns=FEWEST_SMOOTHED)
    rest = Conditioning(others, options, solves=solves)

    def predicted(solved: Tensor) -> Tensor:
        """The held-out data that go with solutions for the others."""
        spread = solved.new_zeros(len(kept), solved.shape[1])
        spread[kept] = solved
        return system.psi.times(spread)[rows]

    solved = solves.solve(columns[kept], solves.solver(columns.shape[1]), rest.tolerance)
    errors, form = columns[rows] - predicted(solved), columns[kept].T @ solved
    if len(rows) <= min(rest.num_samples, max(rest.cheap_samples, _SAMPLES_EACH)):
        variances, solver = torch.zeros_like(errors[:, 0]), solves.solver(len(rows))
        for block in solves.column_blocks(len(rows), "variances"):
            pushed = system.psi.times(_units(rows[block], columns))
            explained = predicted(solves.solve(pushed[kept], solver, rest.tolerance))
            variances[block] = (pushed[rows] - explained)[block].diagonal()
        return HeldOut(rows, errors, variances, form)
    # Independent noise adds a known variance to that of the signal, which alone needs samples.
    is_white = isinstance(system.noise, Diagonal)
    known = system.noise.diagonal()[rows] * is_white
    whole = Conditioning(system, options)
    loose = LooseSolves(solves, solves.solver(1), predicted, rest.num_samples)

    def sampled_errors(rng: np.random.Generator, count: int) -> Tensor:
        fields, data = whole.simulate(rng, count)
        truths = (system.forward.times(fields) if is_white else data)[rows]
        return truths - loose(data[kept], lambda x: known + variances_left(truths, x))

    return HeldOut(rows, errors, with_draws(rest, known, sampled_errors)[0], form)


def _units(rows: Tensor, like: Tensor) -> Tensor:
    return like.new_zeros(len(like), len(rows)).scatter_(0, rows[None], 1)
