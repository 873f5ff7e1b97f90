"""A separable Ψ with gaps, through the exact inverse of the complete matrix C.

With H the block of C⁻¹ at the gaps, logdet Ψ = logdet C + logdet H, and Ψ⁻¹ is the Schur complement
of H in C⁻¹. Only H needs Lanczos. It is nearly diagonal unless the gaps are large, and a step with
it pushes nothing through A or Q. For many solves, H is formed and factored instead.
"""

import numpy as np
import torch
from torch import Tensor

from .._linalg.factorizations import cholesky, cholesky_solve
from .._linalg.lanczos import LanczosResult
from .._operators.composite import Kronecker, Product
from .._operators.operator import Gradients, Operator
from .._operators.structure import separable_with_gaps
from .._support.memory import blocks
from .._support.random import gaussian
from .._system.system import System
from .kronecker import KroneckerSolver, separable_requirements
from .slq import LanczosOptions, Probes, run_lanczos
from .solver import Solution, Solver, Statistics, Tighten

# The tolerance of each solve with H, in nats. What is left at the gaps returns amplified by the
# signal, and steps are cheap, so they go nearly to the rounding of float64.
_SOLVE_TOLERANCE = 1e-14
# An evaluation takes about this many steps over all its columns, times the share of the data that
# is missing. It is a round number, and only decides between this solver and plain Lanczos.
_STEPS = 3000


class GapSolver(Solver):
    """If `is_factored`, H is formed, which costs as much as one Lanczos step for each gap."""

    def __init__(
        self, system: System, probes: Probes, options: LanczosOptions, *, is_factored: bool = False
    ) -> None:
        parts = separable_with_gaps(system.psi)
        assert parts is not None
        signal, self._rows = parts
        self._system, self._probes, self._options = system, probes, options
        self._complete, self._size = KroneckerSolver(system, signal, self._rows), signal.shape[0]
        self.inputs = self._complete.inputs
        is_gap = (signal.zeros(self._size) == 0).index_fill_(0, self._rows, False)
        self._gaps = is_gap.nonzero()[:, 0]
        self._scale = self._complete.inverse_diagonal()[self._gaps, None].rsqrt()
        self._root = self._factored() if is_factored else None

    @staticmethod
    def requirements(system: System) -> tuple[float, float, int] | None:
        """As `DirectSolver.requirements`, and then the number of gaps."""
        parts, forward = separable_with_gaps(system.psi), system.forward
        has_frames = isinstance(forward, Product) and isinstance(forward.inner, Kronecker)
        if parts is None or not has_frames:
            return None
        cost, memory = separable_requirements(*parts[0].parts)
        count = parts[0].shape[0] - len(system.data)
        # A step turns a vector into the eigenvectors of each factor, and back.
        return cost + _STEPS * count * 4 * sum(x.shape[0] for x in parts[0].parts), memory, count

    def solve(self, rhs: Tensor, tolerance: float, tighten: Tighten | None = None) -> Solution:
        solved = self._complete.inverse_times(self._spread(rhs, self._rows))
        at_gaps = self._scale * solved[self._gaps]
        if self._root is None:
            result, statistics = self._lanczos(at_gaps[:, :0], at_gaps)
            filled = result.vectors
        else:
            filled, statistics = cholesky_solve(self._root, at_gaps), self._complete.statistics
        return Solution((solved - self._from_gaps(filled))[self._rows], statistics)

    def solve_with_logdet(self, rhs: Tensor) -> Solution:
        probes = self._probes(len(self._gaps), rhs)
        count = probes.shape[1]
        solved = self._complete.inverse_times(self._spread(rhs, self._rows))
        result, statistics = self._lanczos(probes, self._scale * solved[self._gaps])
        vectors = (solved - self._from_gaps(result.vectors[:, count:]))[self._rows]
        known = self._complete.logdet() - 2 * self._scale.log().sum()
        logdets = known + torch.from_numpy(result.log_forms[:count]).to(rhs)
        return Solution(vectors, statistics, logdets, self._from_gaps(result.vectors[:, :count]))

    def derivative(
        self, solution: Solution, logdet_weights: Tensor, vectors: Tensor, weights: Tensor
    ) -> Gradients:
        assert solution.trace_vectors is not None
        return self._complete.derivative(
            solution,
            logdet_weights.sum()[None],
            torch.cat([solution.trace_vectors, self._spread(vectors, self._rows)], dim=1),
            torch.cat([-logdet_weights, weights]),
        )

    def explained_by_complete_data(self) -> Tensor:
        """(n,) the variance that the data would explain if they had no gaps."""
        return self._complete.explained_variance()

    def lost_samples(self, rng: np.random.Generator, count: int) -> Solution:
        """Samples (n, count) whose covariance is what the gaps add to that of the posterior."""
        white = gaussian(rng, len(self._gaps), count, self._scale)
        result, statistics = self._lanczos(white, white[:, :0])
        complete: Operator = self._system.forward.parts[1]
        pulled = complete.t_times(self._from_gaps(result.vectors))
        return Solution(self._system.covariance.times(pulled), statistics)

    def _factored(self) -> Tensor:
        matrix = torch.diag(torch.ones_like(self._scale[:, 0]))
        for block in blocks(len(matrix), self._size):
            matrix[:, block] = self._scaled_block(matrix[:, block])
        return cholesky(matrix)

    def _scaled_block(self, columns: Tensor) -> Tensor:
        return self._scale * self._from_gaps(columns)[self._gaps]

    def _lanczos(self, probes: Tensor, rhs: Tensor) -> tuple[LanczosResult, Statistics]:
        tolerance = max(_SOLVE_TOLERANCE, torch.finfo(rhs.dtype).eps ** 1.5)
        starts, workspace = torch.cat([probes, rhs], dim=1), self._system.workspace
        result, statistics = run_lanczos(
            self._scaled_block, starts, probes.shape[1], tolerance, self._options, workspace
        )
        ratio = self._complete.statistics.signal_to_noise
        return result, statistics._replace(signal_to_noise=ratio)

    def _from_gaps(self, columns: Tensor) -> Tensor:
        return self._complete.inverse_times(self._spread(self._scale * columns, self._gaps))

    def _spread(self, columns: Tensor, rows: Tensor) -> Tensor:
        return columns.new_zeros(self._size, columns.shape[1]).index_copy_(0, rows, columns)
