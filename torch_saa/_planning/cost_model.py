"""Predicting the time and the accuracy that a basis would give, without forming it.

What a basis misses is measured in two halves. The kernel alone gives the variance δ of the
interpolation error along each axis. A few adjoint products give each node's sensitivity g: how
strongly the whitened data see a bump in its cell. The products δ g approximate the eigenvalues of
G Ψ Gᵀ − I, and from those follow the Lanczos steps and the standard error.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from .._operators.matrices import DENSE_ENTRY_COST, SPARSE_ENTRY_COST, Diagonal
from .._operators.structure import reads_rows, stored_sparse
from .._preconditioners.adaptive import AdaptiveBasis, strongest_cells
from .._preconditioners.bases import Basis, SplineBasis, node_counts, stencil_along
from .._preconditioners.low_rank import factor_cost
from .._preconditioners.projection import forward_of
from .._support.arrays import sent
from .._support.cache import Fingerprint
from .._support.random import generator, rademacher
from .._system.system import System
from .workload import Workload

# Each sensitivity comes from this many adjoint products, and each interpolation error from this
# many places. The choice needs both only to within a factor of two.
_PROBES, _TEST_POSITIONS = 4, 48
# A Lanczos step has a fixed cost, and one for each entry of a vector, as `Operator.cost`.
_STEP_OVERHEAD, _VECTOR_ENTRY_COST = 3e7, 600
# A probe takes about 2 + scale × (coherence × max δ g)^power steps. The coherence is the share of
# an interpolation error that has one sign across its cell. All three were fitted to counted steps.
_COHERENCE, _STEP_SCALE, _STEP_POWER = 0.1, 2.2, 0.4
# A basis is poor if a probe takes more steps than this. The spectrum then spans over a decade.
_MANY_STEPS = 10
# Each basis of a family has this factor more nodes on an axis than the one before.
GROWTH = 1.2
# Interpolation errors are found ahead up to this many nodes on an axis, where they cost no time.
_AHEAD = 64
# The cost of writing one entry of a vector; and that of a product of two sparse matrices, over that
# of a sparse matrix with a vector.
_WRITE_COST, _SPARSE_PRODUCT_COST = 100, 20


class Prediction(NamedTuple):
    """What one evaluation would take. Times are in the unit of `Operator.cost`.

    `least_time` is what it would take even if the basis missed nothing. `setup` is the part of
    `time` that its factor takes, and `shrinkage` is that of `LowRankFactor`.
    """

    time: float
    std_error: float
    least_time: float
    steps: float = 0.0
    setup: float = 0.0
    shrinkage: float = 1.0


def product_cost(system: System) -> float:
    """The cost of one Lanczos step on one vector, without the preconditioner."""
    return system.psi.cost + _VECTOR_ENTRY_COST * len(system.data)


def step_cost(system: System, workload: Workload, preconditioner_cost: float) -> float:
    """What `workload` costs for each step of a probe, where G and Gᵀ add a cost to each column."""
    columns = workload.width / (1 + workload.allows_single(system))
    return workload.depth * (
        columns * (product_cost(system) + preconditioner_cost) + _STEP_OVERHEAD
    )


class _Axis:
    """One coordinate of the unknowns, which belongs to the Kronecker factor number `factor`."""

    def __init__(self, values: np.ndarray, factor: int) -> None:
        self.factor = factor
        self.levels, self._level_of_point = np.unique(values, return_inverse=True)
        # Multiples of the golden ratio spread evenly, and share no period with the nodes.
        spread = np.arange(_TEST_POSITIONS) * (math.sqrt(5) - 1) / 2 % 1
        self._tested = self.levels[np.unique((spread * len(self.levels)).astype(int))]

    def errors(self, basis: Basis, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Positions (k,), and weights (t, k) on a field there that give t interpolation errors."""
        # A thinned copy of the levels places the nodes as all of them would.
        thinned = np.linspace(0, len(self.levels) - 1, _TEST_POSITIONS**2).round().astype(int)
        positions = np.concatenate([self._tested, self.levels[thinned]])
        nodes, used, weights = stencil_along(basis, positions, count)
        errors = np.hstack([np.zeros((len(self._tested), len(nodes))), -np.eye(len(self._tested))])
        np.put_along_axis(errors, used[: len(errors)], weights[: len(errors)], axis=1)
        return np.concatenate([nodes, self._tested]), errors

    def cells(self, count: int, by_rank: bool) -> np.ndarray:
        """For each point, the nearest of `count` nodes that are even in value, or `by_rank`."""
        levels = np.arange(len(self.levels)) if by_rank else self.levels
        scaled = (levels - levels[0]) / (np.ptp(levels) or 1)
        return np.rint(scaled * (count - 1)).astype(int)[self._level_of_point]


class _Coverage:
    """How the data cover the main field. It depends on A and on the shape of R, but not on Q."""

    def __init__(self, system: System, whitening: torch.Tensor) -> None:
        points = [domain.points.numpy() for domain in system.fields[0].domains]
        self.middle = np.concatenate([x[len(x) // 2] for x in points])
        self.axes = [_Axis(x, factor) for factor, each in enumerate(points) for x in each.T]
        forward = forward_of(system)
        probes = rademacher(generator(0), len(whitening), _PROBES, whitening)
        self._pulled = forward.t_times(whitening * probes).T.contiguous().cpu().double().numpy()
        self._some_rows, self._strongest = None, np.zeros(0, dtype=int)
        if (matrix := stored_sparse(forward)) is not None:
            self._some_rows = matrix[:: math.ceil(matrix.shape[0] / _TEST_POSITIONS)].tocoo()
            self._strongest = strongest_cells(system)
        self._known: dict[Basis, tuple[np.ndarray, float]] = {}

    def of(self, basis: Basis) -> tuple[np.ndarray, float]:
        """The sensitivity of each node; and the cells that a sparse row crosses, else infinity."""
        if basis not in self._known:
            cells, nodes = self._cells(basis), math.prod(basis.nodes)
            crossed = math.inf
            if (rows := self._some_rows) is not None:
                pairs = cells[rows.col] + nodes * rows.row.astype(int)
                crossed = len(np.unique(pairs)) / rows.shape[0]
            # Exact cells miss nothing, so they go to a further cell that is left out.
            cells[self._strongest[: getattr(basis, "cells", 0)]] = nodes
            sums = [np.bincount(cells, x, minlength=nodes)[:nodes] for x in self._pulled]
            self._known[basis] = np.square(sums).mean(axis=0), crossed
        return self._known[basis]

    def _cells(self, basis: Basis) -> np.ndarray:
        """(n,) the node that is nearest to each unknown."""
        cell: np.ndarray = np.zeros(1, dtype=int)
        previous = None
        for axis, count in zip(self.axes, basis.nodes, strict=True):
            # A new Kronecker factor multiplies the unknowns; an axis of the same one does not.
            cell = cell if axis.factor == previous else cell[..., None]
            cell = cell * count + axis.cells(count, isinstance(basis, AdaptiveBasis))
            previous = axis.factor
        return cell.ravel()


class CostModel:
    """Predictions for one problem at one θ, and for one `workload`.

    `counted` holds bases that have run, each with the steps that it really needs. All predictions
    are raised by the largest factor by which one of those was too low.
    """

    def __init__(
        self,
        system: System,
        workload: Workload,
        counted: Sequence[tuple[SplineBasis | None, float]] = (),
    ) -> None:
        self._system, self._workload = system, workload
        self._whitening = system.noise.diagonal().rsqrt()[:, None]
        self._level = self._whitening.max().item()
        relative = self._whitening / self._level
        self._coverage = system.remember(
            _Coverage, lambda: _Coverage(system, relative), Fingerprint(relative)
        )
        self.levels = [len(axis.levels) for axis in self._coverage.axes]
        self._errors: dict[tuple[int, type, int], dict[int, float]] = {}
        self._correction = 1.0
        ratios = [(steps - 2) / max(self.predict(basis).steps - 2, 1) for basis, steps in counted]
        self._correction = max([1.0, *ratios])

    def predict(self, basis: SplineBasis | None) -> Prediction:
        """What an evaluation would take with `basis`, or with no preconditioner."""
        if basis is None:
            missed = self._signal_eigenvalues()
            return self._prediction(missed, self._steps(missed), 0, 0, 0)
        system, forward = self._system, forward_of(self._system)
        (rows, unknowns), nodes = forward.shape, math.prod(basis.nodes)
        sensitivities, crossed = self._coverage.of(basis)
        rank, applying = nodes, DENSE_ENTRY_COST * rows * nodes
        gram = 2 * rows * nodes**2
        forming = nodes * (forward.cost + _WRITE_COST * unknowns)
        if len(system.fields[0].domains) > 1:
            applying = applying / basis.nodes[0] + _WRITE_COST * rows
            forming /= basis.nodes[0]
            gram = rank * applying / 2
        else:
            rank = int(np.count_nonzero(sensitivities)) + getattr(basis, "cells", 0)
            stencil = (basis.degree + 1) ** len(self.levels)
            in_one_pass = _SPARSE_PRODUCT_COST * stencil * forward.cost
            forming = min(forming, in_one_pass) if reads_rows(forward) else forming
            forming = in_one_pass if math.isfinite(crossed) else forming
            entries = rows * crossed * stencil / (basis.degree + 1)
            applying = min(applying, SPARSE_ENTRY_COST * entries)
            gram = min(gram, _SPARSE_PRODUCT_COST * SPARSE_ENTRY_COST * entries**2 / rows / 2)
        missed = _COHERENCE * self.missed_variances(basis).sum() * self._level**2 * sensitivities
        steps, workload = self._steps(missed), self._workload
        # The factor of a poor basis is shrunk, so that a step applies it once. Its control variate
        # would then gain little, and is left out.
        is_poor = steps > _MANY_STEPS and workload.allows_single(system)
        with_gradient = workload.task != "solves" and not is_poor
        is_diagonal = isinstance(system.noise, Diagonal)
        setup = factor_cost(rank, 0 if is_diagonal else rows, with_gradient=with_gradient)
        once = 2 * (applying + DENSE_ENTRY_COST * rank**2)
        applying = once if is_poor and is_diagonal else 2 * once
        found = self._prediction(missed, steps, setup, (forming + gram) / workload.reuses, applying)
        return found._replace(shrinkage=math.sqrt(1 + missed.max()) if is_poor else 1.0)

    def missed_variances(self, basis: SplineBasis) -> np.ndarray:
        """δ for each axis. An error in one Kronecker factor adds up along the other's axes."""
        axes = self._coverage.axes
        pairs = list(enumerate(node_counts(basis, len(axes))))
        missed = np.array([self._missed_variance(axis, basis, count) for axis, count in pairs])
        factors = np.array([axis.factor for axis in axes])
        if factors.any():
            coherent = np.array([self._coherent_cells(axis, count) for axis, count in pairs])
            missed *= [coherent[factors != factor].prod() for factor in factors]
        return missed

    def _missed_variance(self, axis: int, basis: SplineBasis, count: int) -> float:
        known = self._errors.setdefault((axis, type(basis), basis.degree), {})
        if count not in known:
            # The next refinements are done together, so that the host waits for a device only once.
            counts = [count]
            while counts[-1] < min(_AHEAD, self.levels[axis]):
                counts.append(min(math.ceil(GROWTH * counts[-1]), self.levels[axis]))
            found = torch.stack([self._interpolation_error(axis, basis, x) for x in counts])
            known.update(zip(counts, found.clamp_min(0).tolist(), strict=True))
        return known[count]

    def _interpolation_error(self, axis: int, basis: SplineBasis, count: int) -> torch.Tensor:
        """Its mean variance, with `count` nodes along the axis."""
        positions, weights = self._coverage.axes[axis].errors(basis, count)
        kernel = self._kernel_along(axis, positions)
        errors = sent(torch.from_numpy(weights), kernel.device)
        return ((errors @ kernel) * errors).sum(dim=1).mean()

    def _coherent_cells(self, axis: int, count: int) -> float:
        """How many of `count` even cells along the axis move together."""
        levels = self._coverage.axes[axis].levels
        covariance = (
            self._kernel_along(axis, np.linspace(levels[0], levels[-1], count)).cpu().numpy()
        )
        return np.abs(covariance).sum() / (covariance.trace() or 1)

    def _kernel_along(self, axis: int, positions: np.ndarray) -> torch.Tensor:
        """The kernel (k, k) among `positions` (k,) on a line through the middle of the domain."""
        line = np.repeat(self._coverage.middle[None], len(positions), axis=0)
        line[:, axis] = positions
        tensor = sent(torch.from_numpy(line), self._system.data.device)
        return self._system.fields[0].kernel(tensor, tensor).double()

    def _signal_eigenvalues(self) -> np.ndarray:
        """A spectrum that decays as 1 / j², with the first two moments of R⁻¹ A Q Aᵀ."""
        probes = rademacher(generator(0), len(self._whitening), _PROBES, self._whitening)
        pushed = self._whitening * self._system.signal.times(self._whitening * probes)
        trace = (pushed * probes).double().sum().item() / _PROBES
        squares = pushed.double().square().sum().item() / _PROBES
        if not trace > 0:
            return np.zeros(1)
        return squares / trace / (1 + (np.arange(len(probes)) * squares / trace**2) ** 2)

    def _steps(self, missed: np.ndarray) -> float:
        growth = _STEP_SCALE * missed.max() ** _STEP_POWER
        # A basis that seems to miss nothing is corrected too.
        growth += (self._correction - 1) * max(growth, 1)
        return min(2 + growth, 2 * len(self._system.data))

    def _prediction(
        self, missed: np.ndarray, steps: float, setup: float, forming: float, applying: float
    ) -> Prediction:
        rows, workload, variance = len(self._system.data), self._workload, 0.0
        if workload.task != "solves":
            # The data outnumber a coarse basis's cells, so each hides a tail that falls as 1 / j².
            modes = missed[:, None] / np.arange(1, max(rows // len(missed), 1) + 1) ** 2
            variance = min(rows / modes.size, 1) * (np.log1p(modes) ** 2).sum() / workload.width
        step, fixed = step_cost(self._system, workload, applying), setup + forming
        return Prediction(fixed + (steps + 1) * step, variance**0.5, fixed + 3 * step, steps, setup)
