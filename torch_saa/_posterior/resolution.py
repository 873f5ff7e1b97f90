"""The model resolution matrix, whose rows are averaging kernels (Backus and Gilbert; Rodgers)."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._operators.matrix_free import FunctionOperator
from .._planning.planned_solver import PlannedSolver
from .._planning.posterior_work import affords_exact
from .._support.random import generator, rademacher
from .conditioning import Conditioning
from .loose_solves import LooseSolves
from .sampled_variances import rough_variances

# The estimate of the diagonal is repeated this many times with other signs, which gives its error.
_REPEATS = 4


class Resolution(FunctionOperator):
    """The matrix Q Aᵀ Ψ⁻¹ A, which maps the true field to the posterior mean, about the prior's.

    A product costs one solve. `diagonal` is exact where the variances are, and is otherwise an
    estimate from as many solves as they take.
    """

    def __init__(
        self,
        times: Callable[[Tensor], Tensor],
        t_times: Callable[[Tensor], Tensor],
        shape: tuple[int, int],
        estimate: Callable[[], tuple[Tensor, Tensor]],
        _anchor: Tensor | None = None,
    ) -> None:
        arguments = {"times": times, "t_times": t_times, "shape": shape, "estimate": estimate}
        super().__init__(times, t_times, shape, batched=True, _anchor=_anchor, _arguments=arguments)
        self._estimate = estimate

    def diagonal_error(self) -> Tensor:
        """(n,) the Monte Carlo standard error of `diagonal`; zero where that is exact."""
        return self._estimate()[1].clone()

    def _diagonal(self) -> Tensor:
        return self._estimate()[0].clone()


def resolved(posterior: Conditioning, fields: Tensor) -> Tensor:
    """Q Aᵀ Ψ⁻¹ A `fields` (n, k)."""
    solver = posterior.solves.solver(fields.shape[1])
    return posterior.spread(_solved(posterior, posterior.system.forward.times(fields), solver))


def kernels(posterior: Conditioning, functionals: Tensor) -> Tensor:
    """Aᵀ Ψ⁻¹ A Q `functionals` (n, k), which are their averaging kernels."""
    system, solver = posterior.system, posterior.solves.solver(functionals.shape[1])
    seen = system.forward.times(system.covariance.times(functionals))
    return system.forward.t_times(_solved(posterior, seen, solver))


def resolution_diagonal(posterior: Conditioning) -> tuple[Tensor, Tensor]:
    """The diagonal (n,) of the resolution matrix, and its Monte Carlo standard error."""
    forward, solves, samples = posterior.system.forward, posterior.solves, posterior.num_samples
    (rows, size), count = forward.shape, min(forward.shape)
    is_direct = affords_exact(solves.system, solves.decision(1), count, samples)
    if count > samples and not is_direct:
        return _probed(posterior)
    total, solver = forward.zeros(size), solves.solver(count, exact=is_direct)
    for block in solves.column_blocks(count, "solves"):
        if size <= rows:
            solved = _solved(posterior, forward.times(forward.unit_vectors(block)), solver)
            total[block] = posterior.spread(solved)[block].diagonal()
        else:
            units = forward.mT.unit_vectors(block)
            pulled = forward.t_times(_solved(posterior, units, solver))
            total += (posterior.spread(units) * pulled).sum(dim=1)
    return total, torch.zeros_like(total)


def _probed(posterior: Conditioning) -> tuple[Tensor, Tensor]:
    """Hutchinson's estimator with probing: each probe holds only unknowns that lie far apart.

    An averaging kernel is mostly local, so its neighbouring entries then add nothing to the error.
    """
    system, rng = posterior.system, generator(posterior.options.seed)
    size, order = system.prior.size, np.arange(system.prior.size)
    if system.fields and system.fields[0].size == size:
        # Points that follow each other in a k-d tree are neighbours.
        order = KDTree(system.fields[0].positions_in_cells().numpy(), leafsize=1).indices
    count = max(posterior.num_samples // _REPEATS, 1)
    colours = torch.from_numpy(np.argsort(order) % count).to(system.data.device)
    signs = rademacher(rng, size, _REPEATS, system.data)
    estimates, solver = torch.zeros_like(signs), posterior.solves.sampling_solver(count * _REPEATS)
    # Each probe is scaled to the noise, so that a tolerance in nats means what it does for data.
    seen = system.forward.times(signs) / system.noise.diagonal().sqrt()[:, None]
    scale = (count / seen.square().mean()).sqrt().nan_to_num(1, 1)
    solves = LooseSolves(posterior.solves, solver, posterior.spread, count * _REPEATS)
    for block in posterior.solves.column_blocks(count * _REPEATS, "probes"):
        numbers = torch.arange(block.start, block.stop, device=colours.device)
        probes = signs[:, numbers // count] * (colours[:, None] == numbers % count)
        # What a probe makes of the other cells is the estimate's noise, which bounds the bias.
        found = solves(scale * system.forward.times(probes), rough_variances) / scale
        estimates.index_add_(1, numbers // count, probes * found)
    return estimates.mean(dim=1), estimates.std(dim=1) / _REPEATS**0.5


def _solved(posterior: Conditioning, rhs: Tensor, solver: PlannedSolver) -> Tensor:
    """Ψ⁻¹ `rhs`. A tolerance in nats has a unit, so each column is scaled to the noise first."""
    sizes = (rhs / posterior.system.noise.diagonal().sqrt()[:, None]).norm(dim=0)
    return sizes * posterior.solves.solve(
        rhs / sizes.masked_fill(sizes == 0, 1), solver, posterior.tolerance
    )
