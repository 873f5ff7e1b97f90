"""Predicting the time and the accuracy that a basis would give, without forming it.

What a basis misses is measured in two halves. The kernel alone gives the variance δ of the
interpolation error along each axis. A few adjoint products give each node's sensitivity g: how
strongly the whitened data see a bump in its cell. The products δ g stand in for the eigenvalues of
G Ψ Gᵀ − I, and from those follow the Lanczos steps and the standard error.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch

from .._operators.matrices import DENSE_ENTRY_COST, SPARSE_ENTRY_COST, Diagonal
from .._operators.structure import reads_rows, stored_sparse
from .._support.random import generator, rademacher
from .._system.system import System
from .bases import Basis, QuantileBasis, SplineBasis, node_counts, stencil_along
from .low_rank import factor_cost
from .projection import forward_of
from .refined import strongest_cells

# Adjoint products behind the sensitivities, and places where the interpolation error is measured.
# The choice needs each only to within a factor of two.
_PROBES = 4
_TEST_POSITIONS = 48
# Positions that stand for all in placing the nodes; and a gap, as a share of the extent, that
# would waste many even ones.
_SOME_LEVELS, _VOID = 2000, 0.3
# How many evaluations share the cost of forming AU.
_EVALUATIONS = 10
# What a Lanczos step costs whatever the size, and for each entry of a vector.
_STEP_OVERHEAD = 3e7
_VECTOR_ENTRY_COST = 600
# The share of an interpolation error that is coherent across its cell.
_COHERENCE = 0.1
# Lanczos steps ≈ least + scale × (the largest missed eigenvalue)^power, as fitted to measurements.
_LEAST_STEPS, _STEP_SCALE, _STEP_POWER = 2, 2.2, 0.4
# Costs of writing one entry of a vector, and of a sparse-by-sparse product over a plain one.
_WRITE_COST, _SPARSE_PRODUCT_COST = 100, 20


class Prediction(NamedTuple):
    """Of one evaluation. Times are in the unit of `Operator.cost`."""

    time: float
    std_error: float
    # What it would take even if the basis missed nothing.
    least_time: float
    steps: float = 0.0


class _Axis:
    """One coordinate of the unknowns, and the kernel along a line through the domain."""

    def __init__(self, values: np.ndarray, along: Callable[[np.ndarray], np.ndarray]) -> None:
        self.levels, self._level_of_point = np.unique(values, return_inverse=True)
        self._along, self.missed_variance = along, cache(self._missed_variance)
        spread = np.arange(_TEST_POSITIONS) * (math.sqrt(5) - 1) / 2 % 1
        self._tested = np.unique((spread * len(self.levels)).astype(int))
        gaps = np.diff(self.levels)
        self.has_a_void = len(gaps) > _TEST_POSITIONS and gaps.max() > _VOID * gaps.sum()

    def _missed_variance(self, basis: Basis, count: int) -> float:
        others = np.linspace(0, len(self.levels) - 1, _SOME_LEVELS).round().astype(int)
        nodes, used, weights = stencil_along(basis, self.levels[[*self._tested, *others]], count)
        errors = np.hstack([np.zeros((len(self._tested), len(nodes))), -np.eye(len(self._tested))])
        np.put_along_axis(errors, used[: len(errors)], weights[: len(errors)], axis=1)
        covariance = self._along(np.concatenate([nodes, self.levels[self._tested]]))
        return max(((errors @ covariance) * errors).sum(axis=1).mean(), 0.0)

    def reach(self, count: int) -> float:
        """How many of `count` even cells along the axis move together."""
        covariance = self._along(np.linspace(self.levels[0], self.levels[-1], count))
        return np.abs(covariance).sum() / (covariance.trace() or 1)

    def cells(self, count: int, by_rank: bool) -> np.ndarray:
        levels = np.arange(len(self.levels)) if by_rank else self.levels
        scaled = (levels - levels[0]) / (np.ptp(levels) or 1)
        return np.rint(scaled * (count - 1)).astype(int)[self._level_of_point]


class CostModel:
    """For one problem at one θ, where an evaluation runs Lanczos on so many `columns`."""

    def __init__(self, system: System, columns: int) -> None:
        forward, psi, field = forward_of(system), system.psi, system.fields[0]
        self._forward, self._psi, self._columns = forward, psi, columns
        self._system = system
        # The factor by which counted steps have shown the predicted ones to be too few.
        self.correction = 1.0
        points = [domain.points.numpy() for domain in field.domains]
        middle = np.concatenate([x[len(x) // 2] for x in points])

        def along(axis: int, positions: np.ndarray) -> np.ndarray:
            line = np.repeat(middle[None], len(positions), axis=0)
            line[:, axis] = positions
            tensor = torch.from_numpy(line).to(psi.device)
            return field.kernel(tensor, tensor).cpu().double().numpy()

        axes = [(factor, x) for factor, each in enumerate(points) for x in each.T]
        self._factor_of_axis = [factor for factor, _ in axes]
        self.axes = [_Axis(x, partial(along, axis)) for axis, (_, x) in enumerate(axes)]
        self._whitening = psi.noise.diagonal().rsqrt()[:, None]
        self._probes = rademacher(generator(0), psi.shape[0], _PROBES, system.data)
        pulled = forward.t_times(self._whitening * self._probes)
        self._pulled = pulled.T.contiguous().cpu().double().numpy()
        self._sensitivities = cache(self._cell_sensitivities)
        self._some_rows = None
        if (matrix := stored_sparse(forward)) is not None:
            self._some_rows = matrix[:: math.ceil(matrix.shape[0] / _TEST_POSITIONS)].tocoo()

    def predict_without_basis(self) -> Prediction:
        pushed = self._whitening * self._psi.signal.times(self._whitening * self._probes)
        trace = (pushed * self._probes).double().sum().item() / _PROBES
        squares = pushed.double().square().sum().item() / _PROBES
        if trace <= 0:
            return self._predict(np.zeros(1), 0, 0)
        # Eigenvalues that decay as 1 / j², with these first two moments.
        plateau = trace**2 / squares
        decay = 1 + (np.arange(self._psi.shape[0]) / plateau) ** 2
        return self._predict(squares / trace / decay, 0, 0)

    def missed_variances(self, rule: Basis, counts: Sequence[int]) -> np.ndarray:
        """δ of each axis. An error in one Kronecker factor adds up along the other's axes."""
        pairs = list(zip(self.axes, counts, strict=True))
        missed = np.array([axis.missed_variance(rule, count) for axis, count in pairs])
        factors = np.array(self._factor_of_axis)
        if factors.any():
            reaches = np.array([axis.reach(count) for axis, count in pairs])
            missed *= [reaches[factors != factor].prod() for factor in factors]
        return missed

    def predict(self, basis: Basis, missed_variance: float) -> Prediction:
        exact = getattr(basis, "cells", 0)
        by_rank = isinstance(basis, QuantileBasis)
        sensitivities = self._sensitivities(basis.nodes, by_rank, exact)
        nodes, (rows, unknowns) = math.prod(basis.nodes), self._forward.shape
        rank, apply = nodes, DENSE_ENTRY_COST * rows * nodes
        forming = nodes * (self._forward.cost + _WRITE_COST * unknowns)
        if self._factor_of_axis[-1] > 0:
            apply, forming = apply / basis.nodes[0] + _WRITE_COST * rows, forming / basis.nodes[0]
        elif isinstance(basis, SplineBasis):
            rank = int(np.count_nonzero(sensitivities)) + exact
            stencil = (basis.degree + 1) ** len(self.axes)
            if reads_rows(self._forward):
                forming = min(forming, _SPARSE_PRODUCT_COST * stencil * self._forward.cost)
            if self._some_rows is not None:
                cells = self._cells(basis.nodes, by_rank)[self._some_rows.col]
                crossed = len(np.unique(cells + nodes * self._some_rows.row.astype(int)))
                per_row = crossed / self._some_rows.shape[0] * stencil / (basis.degree + 1)
                apply = min(apply, SPARSE_ENTRY_COST * rows * per_row)
                forming = _SPARSE_PRODUCT_COST * stencil * self._forward.cost
        setup = factor_cost(rank, 0 if isinstance(self._psi.noise, Diagonal) else rows)
        setup += rank * apply / 2 + forming / _EVALUATIONS
        step = 4 * apply + 2 * DENSE_ENTRY_COST * rank**2
        return self._predict(_COHERENCE * missed_variance * sensitivities, setup, step)

    def calibrate(self, basis: Basis | None, counted_steps: float) -> None:
        """Raise all predictions, if `basis` took more steps than it should have."""
        if basis is None:
            predicted = self.predict_without_basis().steps
        else:
            counts = node_counts(basis, len(self.axes))
            predicted = self.predict(basis, self.missed_variances(basis, counts).sum()).steps
        self.correction = max(
            1.0, (counted_steps - _LEAST_STEPS) / max(predicted - _LEAST_STEPS, 1)
        )

    def step_time(self, extra_cost: float) -> float:
        """Of one Lanczos step on every column, if G and Gᵀ cost so much for each."""
        column = self._psi.cost + extra_cost + _VECTOR_ENTRY_COST * self._psi.shape[0]
        return self._columns * column + _STEP_OVERHEAD

    def _predict(self, missed: np.ndarray, setup: float, extra_step_cost: float) -> Prediction:
        rows = self._psi.shape[0]
        steps = min(
            _LEAST_STEPS + self.correction * _STEP_SCALE * missed.max() ** _STEP_POWER, 2 * rows
        )
        # The data outnumber a coarse basis's cells, so each cell hides a tail that falls as 1 / j².
        modes = missed[:, None] / np.arange(1, max(rows // len(missed), 1) + 1) ** 2
        std_error = math.sqrt(
            min(rows / modes.size, 1) * (np.log1p(modes) ** 2).sum() / self._columns
        )
        step = self.step_time(extra_step_cost)
        return Prediction(setup + (steps + 1) * step, std_error, setup + 3 * step, steps)

    def _cells(self, counts: tuple[int, ...], by_rank: bool) -> np.ndarray:
        """(n,) the node that is nearest to each unknown."""
        cell, previous = np.zeros(1, dtype=int), None
        for axis, factor, count in zip(self.axes, self._factor_of_axis, counts, strict=True):
            # A new Kronecker factor multiplies the unknowns; an axis of the same one does not.
            cell = cell if factor == previous else cell[..., None]
            cell = cell * count + axis.cells(count, by_rank)
            previous = factor
        return cell.ravel()

    def _cell_sensitivities(self, counts: tuple[int, ...], by_rank: bool, exact: int) -> np.ndarray:
        cells = self._cells(counts, by_rank)
        if exact:
            # These miss nothing, so they go to a cell that is left out.
            cells[strongest_cells(self._system)[:exact]] = math.prod(counts)
        sums = [
            np.bincount(cells, x, minlength=math.prod(counts))[: math.prod(counts)]
            for x in self._pulled
        ]
        return np.square(sums).mean(axis=0)
