"""From the end of a search to a `FitResult`."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .._model.evaluation import Evaluation
from .._model.hyperpriors import hyperparameters_of
from .._model.parts import problem_of
from .._nonlinear.gauss_newton import GaussNewton, converged_linearization
from .._optimize.point import Point
from .._optimize.trust_region import State
from .._support.cache import same
from .._support.errors import ConvergenceWarning
from .._support.roles import Hyperparameter
from .adequacy import uncertainty_notes
from .alternation import Alternation
from .notes import notes_on
from .objective import Objective
from .residuals import residual_notes
from .result import FitResult, FitStep
from .shared_trends import pool_trends
from .uncertainty import Errors, measured_hessian, value_ranges


def outcome(
    objective: Objective, alternation: Alternation, state: State, max_evaluations: int
) -> FitResult:
    """The result. It leaves the models at the best θ."""
    terms, coordinates, point = objective.terms, objective.coordinates, state.point
    covariance = state.gradient_covariance
    if covariance is None:
        covariance = objective.gradient_covariance(point, state.hessian)
    hessian = state.plain_hessian
    if not state.failure and (objective.is_trivial or point.curvature is None):
        hessian = measured_hessian(objective, state, objective.region, coordinates, max_evaluations)
    objective.move_to(point)
    if alternation.reweighting is not None:
        hessian = alternation.reweighting.widen(point.x, hessian)
    records = [hyperparameters_of(term.model) for term in terms]
    errors: list[Errors] = []
    notes: dict[Any, list[str]] = {term.model: [] for term in terms}
    for term, named, details in zip(terms, records, point.details, strict=True):
        errors.append(Errors(named, coordinates, point, details.fitted, hessian, covariance))
        with torch.no_grad():
            system = term.system()
        notes[term.model] += notes_on(term, system, named, errors[-1], details)
        notes[term.model] += alternation.notes.get(term, [])
        if not state.failure:
            notes[term.model] += residual_notes(term, system, details)
        notes[term.model] += uncertainty_notes(term, terms, hessian)
    common = *_support_notes(objective, point), *_idle_notes(objective, point)
    failure = state.failure or _bound_failure(objective, point)
    models = [term.model for term in terms]
    firsts = [models.index(model) for model in notes]
    keys = _keys([records[x] for x in firsts])

    def merged(each: list[dict[str, Any]]) -> dict[str, Any]:
        return {key: each[firsts[index]][name] for key, (index, name) in keys.items()}

    # A model with several terms reports the plan of the first, which has the most data.
    plans = tuple(point.details[x].plan for x in firsts)
    success = f"Converged: about {max(state.decrease, 0):.1g} nats are left to gain."
    result = FitResult(
        hyperparameters=merged([term.model.hyperparameters() for term in terms]),
        std_errors=merged([x.statistical for x in errors]),
        monte_carlo_errors=merged([x.monte_carlo for x in errors]),
        objective=point.value,
        objective_std_error=point.std_error,
        evaluations=len(objective.history),
        products=0,
        converged=not failure,
        message=f"The fit did not converge. {failure}" if failure else success,
        notes=tuple(
            dict.fromkeys((*_attributed(list(notes.values())), *common, *_drift_notes(objective)))
        ),
        history=tuple(FitStep(F, error, merged(thetas)) for F, error, thetas in objective.history),
        roles=merged([{x.name: x.role for x in each} for each in records]),
        ranges=merged([value_ranges(x, coordinates, objective.region) for x in records]),
        plan=plans if len(plans) > 1 else plans[0],
    )
    alternation.save()
    if any(term.nonlinearity and term.nonlinearity.is_exponential for term in terms):
        result = _at_the_mode(result, objective, state)
    return replace(result, **_costs(objective))


def _keys(records: list[list[Hyperparameter]]) -> dict[str, tuple[int, str]]:
    """For each key of the result, the number of its model and its name there.

    A name that stands for several values gets the number of each model, as in "noise[1]".
    """
    each = [{x.name: x for x in named} for named in records]
    keys: dict[str, tuple[int, str]] = {}
    for name in dict.fromkeys(name for found in each for name in found):
        holders = {i: found[name] for i, found in enumerate(each) if name in found}
        index, first = next(iter(holders.items()))
        is_one = all(
            same(x.value.cpu(), first.value.cpu()) and x.sources() == first.sources()
            for x in holders.values()
        )
        keys |= {name: (index, name)} if is_one else {f"{name}[{i}]": (i, name) for i in holders}
    return keys


@torch.no_grad()
def _at_the_mode(result: FitResult, objective: Objective, state: State) -> FitResult:
    """The result with Laplace's F at the mode, since the fit used the mean Jacobian."""
    found, failures = [], []
    for term in objective.terms:
        if term.search and term.nonlinearity and term.nonlinearity.is_exponential:
            problem, at = problem_of(term.model), term.search.linearization
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                mode, failure = converged_linearization(
                    problem, term.options.request, at.mean, None
                )
            term.nonlinearity.save(mode.centre, at.centre, at.shift)
            term.search = GaussNewton(problem, mode)
            term.note_change(has_new_jacobian=True)
            failures.append(failure)
        system = term.options.prepared(term.system())
        solver = term.solver(system, state.accuracy._replace(is_fine=True))
        found.append(Evaluation(solver, term.penalty, restricted=term.options.restricted))
        failures.append(found[-1].failure)
    value = sum(x.per_probe.mean().item() for x in found) + pool_trends(found)[1]
    objective.move_to(state.point)
    std_error = math.hypot(*(x.std_error for x in found))
    result = replace(result, objective=value, objective_std_error=std_error)
    if result.converged and any(failures):
        message = (
            f"The hyperparameters converged, but the mode did not, so F is inexact. {max(failures)}"
        )
        result = replace(result, converged=False, message=message)
    return result


def _costs(objective: Objective) -> dict[str, Any]:
    """The counts of products and of the user's calls. The latter start again from zero."""
    costs = {"products": 0, "forward_calls": 0, "jacobian_calls": 0}
    for term in {x.model: x for x in objective.terms}.values():
        costs["products"] += term.workspace.products - term.earlier_products
        if (parts := term.nonlinearity) is not None:
            costs["forward_calls"] += parts.forward_calls
            costs["jacobian_calls"] += parts.jacobian_calls
            parts.forward_calls = parts.jacobian_calls = 0
    return costs


def _attributed(notes: list[list[str]]) -> Iterator[str]:
    """Each model's notes. Those that do not hold for every model say which one they are about."""
    for index, own in enumerate(notes):
        for note in own:
            yield note if all(note in others for others in notes) else f"Model {index}: {note}"


def _drift_notes(objective: Objective) -> Iterator[str]:
    trends = [x for term in objective.terms for x in term.model.prior.trends()]
    drifts = [x.identity for x in trends if not x.parameters]
    if len(set(drifts)) < len(drifts):
        yield (
            "The coefficients of the shared DriftMean are those of all the data, but each model's "
            "own posterior and objective fit them again to its data alone. To keep the joint ones, "
            "set prior.mean = prior.mean.detach() now."
        )


def _support_notes(objective: Objective, point: Point) -> Iterator[str]:
    stopped = objective.region.support_blocks(point.x, point.gradient)
    for name in objective.coordinates.names[stopped]:
        yield f"{name} is at the edge of its hyperprior's support, and the data would go further."


def _idle_notes(objective: Objective, point: Point) -> Iterator[str]:
    coordinates = objective.coordinates
    for name in np.unique(coordinates.names):
        if not point.gradient[coordinates.names == name].any() and "." not in name:
            yield (
                f"F does not depend on {name}, so it was not learned. A's functions must use that "
                "very tensor: in a copy of a model, they still use the original's."
            )


def _bound_failure(objective: Objective, point: Point) -> str:
    coordinates, region = objective.coordinates, objective.region
    if names := coordinates.on_bounds():
        return (
            f"It ended on a bound of {', '.join(names)}, so the optimum lies outside that "
            "constraint. Widen it, or fix the value there. (GPyTorch's noise has a floor, which "
            "GaussianNoise has not. A learned nu stays between 0.02 and 50.)"
        )
    runaway = region.blocks(point.x, point.gradient) & ~point.is_minor
    if (runaway := runaway & ~region.support_blocks(point.x, point.gradient)).any():
        return (
            f"It ended on a bound: {', '.join(coordinates.names[runaway])} ran off by a "
            "factor of 1e12. The data may be constant or free of noise. Set it and freeze it."
        )
    return ""
