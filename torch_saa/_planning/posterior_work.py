"""The price of a posterior's variances: whether they are exact, and from how many samples."""

import numpy as np

from .._system.system import System
from .cost_model import product_cost
from .plan import DIRECT_SOLVERS, Decision, cheapest_direct

# Accuracy beyond what a map needs may cost this much, as `Operator.cost`. That is about a second.
_PATIENCE = 5e10
# An unsmoothed standard deviation errs by 7 % with the first number of samples, and by 2 % with the
# second. A smoothed map is first tried with the third, and seldom needs over twice as many.
FEWEST_SAMPLES, MOST_SAMPLES, FEWEST_SMOOTHED = 110, 1000, 8
# A sample takes this many products besides its solve: one to draw it, and one for its result.
_PRODUCTS_EACH = 2
# The Lanczos steps that are assumed where none are predicted, as for a user's own preconditioner.
_ASSUMED_STEPS = 10
# Samples that are themselves the result are worth more time. One product for each may cost this.
_FOR_STORED_SAMPLES = 7e10


def sample_cost(system: System, decision: Decision) -> float:
    """The cost of one sample of the posterior, by the solver that `decision` names."""
    product, predicted, workload = product_cost(system), decision.candidate, decision.workload
    if decision.is_exact:
        return _PRODUCTS_EACH * product + _solve_cost(system, decision.plan.solver)
    if predicted is None or not predicted.steps:
        return (_PRODUCTS_EACH + _ASSUMED_STEPS) * product
    of_steps = (predicted.time - predicted.setup) / (workload.width * workload.depth)
    return _PRODUCTS_EACH * product + of_steps


def cheap_samples(system: System, decision: Decision) -> int:
    """The number of samples that take too little time to be worth sparing."""
    return int(np.clip(_PATIENCE / sample_cost(system, decision), FEWEST_SMOOTHED, MOST_SAMPLES))


def full_block(system: System) -> int:
    """The number of columns that cost little more than fewer, since reading a matrix dominates."""
    parts = system.forward, system.forward, system.covariance
    total = sum(x.cost * x.fewest_columns for x in parts)
    return max(round(total / (sum(x.cost for x in parts) or 1)), 1)


def stored_samples(system: System) -> int:
    """The default number of samples where they stand for the posterior, as under a link."""
    return int(np.clip(_FOR_STORED_SAMPLES / product_cost(system), FEWEST_SAMPLES, MOST_SAMPLES))


def affords_exact(system: System, decision: Decision, count: int | None, samples: int) -> bool:
    """Whether a direct solver is to give the variances of `count` quantities, or of all if None.

    It is, if the user asked for it, or if it is quick, or if it is no slower than the `samples`
    would be by `decision`. That is the plan of the mean, so its set-up is paid for either way.
    """
    if decision.request.method != "auto":
        return decision.request.method == "exact"
    name, cost, memory = cheapest_direct(system)
    # Half of a direct solver's cost is that of the gradient, which a posterior does not need.
    cost = 0 if decision.is_exact else cost / 2
    if count is None:
        cost += DIRECT_SOLVERS[name].variance_cost(system)
    else:
        cost += count * (product_cost(system) + _solve_cost(system, name))
    limit = max(_PATIENCE, samples * sample_cost(system, decision))
    return memory <= system.workspace.memory and cost <= limit


def affords_products(system: System, count: int) -> bool:
    """Whether a product with Q for each of `count` quantities is quick."""
    return count * system.covariance.cost <= _PATIENCE


def _solve_cost(system: System, solver: str) -> float:
    """That of one column. Only Cholesky's factor is large beside Ψ's own parts."""
    return 4 * len(system.data) ** 2 if solver == "cholesky" else product_cost(system)
