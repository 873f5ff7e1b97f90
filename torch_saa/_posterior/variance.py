"""Posterior variances: exact where that is affordable, and otherwise from samples."""

import warnings
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._operators.operator import Operator
from .._planning.planned_solver import PlannedSolver
from .._planning.posterior_work import FEWEST_SMOOTHED, affords_exact, affords_products
from .._solvers.gaps import GapSolver
from .._solvers.solver import DirectSolver
from .conditioning import Conditioning
from .local import beats_smoothing, local_prediction
from .sampled_variances import beyond_neighbors, expected_samples, from_samples, with_draws
from .smoothing import can_smooth

# The tolerance for an exact variance, whose error is the square of its solve's.
_FOR_A_FORM = 1e-9


def variance_of(posterior: Conditioning, functionals: Operator) -> tuple[Tensor, Tensor]:
    """The variance (p,) of L s at a known μ, for L = `functionals`, and its Monte Carlo error."""
    count, solves = functionals.shape[0], posterior.solves
    is_field = functionals is posterior.identity
    is_smoothed = is_field and can_smooth(posterior.system)
    samples = expected_samples(posterior, is_smoothed)
    # Without its entries, the diagonal of Q alone takes a product for each unknown.
    priced = None if is_field and posterior.system.covariance.has_entries else count
    if affords_exact(solves.system, solves.decision(1), priced, samples):
        return _exact(posterior, functionals, solves.solver(1, exact=True))
    if count <= samples:
        return _exact(posterior, functionals, solves.solver(count))
    if samples < FEWEST_SMOOTHED:
        warnings.warn(
            f"Standard deviations from {samples} samples may each be off by "
            f"{(2 * samples) ** -0.5:.0%} or more, and their stated error is as unsure. Use "
            f"num_samples={FEWEST_SMOOTHED} or more, or leave it out.",
            stacklevel=2,
        )
    solver, prior = solves.sampling_solver(samples), _known_prior(posterior, functionals)
    is_local = not is_smoothed or beats_smoothing(posterior.system)
    if is_field and prior is not None and isinstance(gaps := solver.solver, GapSolver):
        complete = prior - gaps.explained_by_complete_data()
        variance, error = with_draws(posterior, complete, partial(_lost, posterior, gaps))
    elif is_local and (local := local_prediction(posterior.system, functionals, is_map=is_field)):
        variance, error = beyond_neighbors(posterior, functionals, local, solver)
    else:
        variance, error = from_samples(posterior, functionals, prior, solver, is_smoothed)
    return (variance if prior is None else variance.minimum(prior)).clamp_min(0), error


def prior_variance_of(posterior: Conditioning, functionals: Operator) -> Tensor:
    """The prior variance (p,) of L s, for L = `functionals`; sampled if it is not affordable."""
    count, is_asked = functionals.shape[0], posterior.options.request.method == "exact"
    if (known := _known_prior(posterior, functionals)) is not None:
        return known
    if is_asked or count <= posterior.num_samples:
        return _by_rows(posterior, functionals)[0]
    draw = posterior.system.prior_sampler()
    variance, _ = with_draws(
        posterior, functionals.zeros(count), lambda *given: functionals.times(draw(*given))
    )
    return variance


def _known_prior(posterior: Conditioning, functionals: Operator) -> Tensor | None:
    """The exact prior variances (p,), if they are quick to find."""
    system = posterior.system
    if functionals is posterior.identity and system.covariance.has_entries:
        return system.covariance.diagonal()
    is_quick = affords_products(system, functionals.shape[0])
    return _by_rows(posterior, functionals)[0] if is_quick else None


def _exact(
    posterior: Conditioning, functionals: Operator, solver: PlannedSolver
) -> tuple[Tensor, Tensor]:
    direct = solver.solver if isinstance(solver.solver, DirectSolver) else None
    if direct is not None and functionals is posterior.identity:
        prior, explained = posterior.system.covariance.diagonal(), direct.explained_variance()
    else:
        prior, explained = _by_rows(posterior, functionals, solver)
    if direct is not None:
        posterior.solves.check(direct.statistics)
    return (prior - explained).minimum(prior).clamp_min(0), torch.zeros_like(prior)


def _lost(
    posterior: Conditioning, solver: GapSolver, rng: np.random.Generator, count: int
) -> Tensor:
    found = solver.lost_samples(rng, count)
    posterior.solves.check(found.statistics)
    return found.vectors


def _by_rows(
    posterior: Conditioning, functionals: Operator, solver: PlannedSolver | None = None
) -> tuple[Tensor, Tensor]:
    """The prior variance of each functional and, with a `solver`, what the data explain."""
    system, (prior, explained) = posterior.system, functionals.zeros(2, functionals.shape[0])
    for block in posterior.solves.column_blocks(len(prior), "variances"):
        rows = functionals.t_times(functionals.mT.unit_vectors(block))
        pushed = system.covariance.times(rows)
        prior[block] = (rows * pushed).sum(dim=0)
        if solver is not None and isinstance(solver.solver, DirectSolver):
            explained[block] = solver.solver.explained(system.forward, pushed)
        elif solver is not None:
            seen = system.forward.times(pushed)
            explained[block] = (seen * posterior.solves.solve(seen, solver, _FOR_A_FORM)).sum(dim=0)
    return prior, explained
