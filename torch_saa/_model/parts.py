"""From a live model to the values that the numerics work on."""

from functools import partial
from typing import Any

import torch
from gpytorch import Module

from .._noise.foreign import as_noise
from .._noise.noise import observation_of
from .._nonlinear.gauss_newton import converged_linearization
from .._nonlinear.problem import InverseProblem, Linearization
from .._operators.nonlinear import ForwardFailure, Response
from .._planning.plan import PreconditionerOption, Request
from .._preconditioners.adaptive import AdaptiveBasis
from .._preconditioners.bases import ChebyshevBasis, SplineBasis
from .._preconditioners.cosine import CosineWhitener
from .._preconditioners.sparse import SparseWhitener
from .._support.arrays import sent
from .._support.cache import version_of
from .._support.constraints import hold_bounds
from .forward_map import ForwardMap
from .hyperpriors import penalty_of

# A nonlinear forward model counts as unchanged if its values moved by less than this norm, in noise
# standard deviations. No posterior mean can then move by more than that, in its own.
_NEGLIGIBLE_CHANGE = 0.01


def forward_map_of(model: Module) -> ForwardMap:
    """The part of `model` that holds A."""
    return next(x for x in model.children() if isinstance(x, ForwardMap))


def problem_of(model: Module) -> InverseProblem:
    """The parts of `model` as they are now."""
    hold_bounds(model)
    forward, noise, data = forward_map_of(model), as_noise(model.likelihood), model.train_targets
    observed = sent(forward.observed, data.device)
    if (mixture := noise.mixture()) is not None and not len(mixture.log_weights):
        mixture.mark_observed(observed)
    penalty, parts = partial(penalty_of, model), forward.linearization
    observation = observation_of(noise, observed)
    if (trials := getattr(observation, "trials", None)) is not None:
        data = data / trials
    return InverseProblem(
        forward.workspace(), data, observed, model.prior, noise, penalty, parts, observation
    )


def latent_weights(model: Module) -> list[torch.Tensor]:
    """Any outlier weights. They are parameters for torch's optimisers, but no hyperparameters."""
    mixture = as_noise(model.likelihood).mixture()
    return [] if mixture is None else [mixture.log_weights]


def sources_of(model: Module, problem: InverseProblem) -> tuple[Any, ...]:
    """All that a result of the model comes from, for a `Cache`."""
    parts = [x for x in model.children() if not isinstance(x, ForwardMap)]
    return (
        (*map(version_of, parts), *model.parameters(recurse=False)),
        (problem.workspace, problem.data, problem.observed),
        problem.fingerprints(),
    )


@torch.no_grad()
def linearization_of(
    model: Module, problem: InverseProblem, request: Request, *, averaged: bool = False
) -> tuple[Linearization | None, str]:
    """That at the present θ, or None for a linear model; and why its search failed, if it did.

    It is at the mode, unless the Jacobian is to be `averaged`. The search always starts from the
    point that the model has saved, so that the result does not depend on earlier calls.
    """
    if (parts := problem.nonlinearity) is None:
        return None, ""
    centre, shift = parts.start(averaged=averaged)
    refuse_learned_forward(model, problem)
    cache, name = forward_map_of(model).cache, (Linearization, shift is None, request.method)
    sources = sources_of(model, problem), request, centre, shift
    found = cache.find(name, sources)
    if found is None or (parts.is_costly and _has_changed(problem, found[0])):
        cache.put(name, sources, found := converged_linearization(problem, request, centre, shift))
    return found


def refuse_learned_forward(model: Module, problem: InverseProblem) -> None:
    """Refuse a parameter of the model that a nonlinear A uses, since no gradient would reach it."""
    parts, own = problem.nonlinearity, model.named_parameters()
    names = {id(x): name for name, x in own if not name.startswith(("prior.", "likelihood."))}
    if parts is None or parts.forward_model is None or not names:
        return
    centre = parts.start(averaged=False)[0]
    field = centre if parts.link is None else parts.link.function(centre)
    for leaf in Response(parts.forward_model, field, len(problem.observed)).leaves:
        if id(leaf) in names:
            raise ValueError(
                f"{names[id(leaf)]} is used inside a NonlinearOperator, where it cannot be "
                "learned. Freeze it; or make it an unknown, as a block of a BlockPrior."
            )


def saved_preconditioner(model: Module) -> PreconditionerOption:
    """The automatic preconditioner that a loaded state names, or else "auto".

    A state may name one, so that its objective has the values that it had when it was saved. It
    serves the objective until `refresh` or a fit. The code is a kind, and then the nodes on each
    axis; see the table of the saved format in docs/architecture.md.
    """
    forward = forward_map_of(model)
    forward.follow(model.prior.fields())
    kind, *nodes = forward.basis_choice.tolist()
    if kind in (0, 1):
        return None if kind else "auto"
    if kind == -1:
        return CosineWhitener() if any(nodes) else SparseWhitener()
    if kind < 0 or kind == 4:
        return AdaptiveBasis(nodes, max(-kind, 0), are_even=kind < 0)
    return ChebyshevBasis(nodes) if kind == 2 else SplineBasis(nodes, degree=kind - 2)


def forget_saved_preconditioner(model: Module) -> None:
    """Let the planner choose again."""
    forward = forward_map_of(model)
    forward.basis_choice = torch.zeros_like(forward.basis_choice)


def _has_changed(problem: InverseProblem, at: Linearization) -> bool:
    """Call the user's forward model again, since only that shows a change in its settings."""
    try:
        change = problem.trial(at.centre).expected - at.expected
    except ForwardFailure:
        return True
    distance = (change / problem.system(at).noise.diagonal().sqrt()).norm()
    return problem.workspace.group.broadcast(not distance < _NEGLIGIBLE_CHANGE)
