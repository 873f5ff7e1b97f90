"""The paper's Figure 1 and Tables 1 to 4. Its printed figures stand in brackets."""

import copy
from functools import cache

import common
import numpy as np
from common import evaluate, objective_of, static_model, table, timed
from matplotlib import pyplot

import torch_saa as saa

# For each ν: the paper's relative errors of F, and its mean Lanczos steps.
BY_NODES = {
    0.5: ((9.9e-4, 1.6e-3, 1.6e-4, 2.1e-4), (53.88, 37.25, 23.96, 16.29)),
    1.5: ((3.0e-4, 2.0e-4, 1.3e-5, 1.6e-5), (22.79, 10.50, 6.04, 4.42)),
    2.5: ((1.2e-4, 1.2e-5, 1.2e-7, 1.9e-7), (13.50, 5.33, 3.96, 3.12)),
}
BY_NOISE = {
    0.5: ((9.5e-8, 1.6e-3, 2.2e-4, 3.7e-4, 2.4e-3), (3.08, 4.12, 8.17, 45.17, 247.54)),
    1.5: ((3.3e-10, 8.7e-6, 2.9e-6, 7.2e-5, 2.4e-5), (3.08, 3.08, 3.62, 6.54, 38.62)),
    2.5: ((3.0e-12, 8.4e-8, 2.9e-8, 1.5e-6, 6.4e-6), (107.58, 4.58, 3.08, 3.88, 7.17)),
}


def chebyshev(model, nodes=20, **options):
    return objective_of(model, method="slq", preconditioner=saa.ChebyshevBasis(nodes), **options)


@cache
def exact_static(nu, noise):
    """The exact F of the static problem, at θ₀ but for the noise."""
    return common.exact_objective(static_model(saa.problems.static_seismic(), nu, noise=noise))


def figure1(args):
    """Figure 1: the relative error of F against the probes, and along a fit (ν = 1/2)"""
    problem = saa.problems.static_seismic()
    model = static_model(problem, 0.5)
    exact = exact_static(0.5, 1e-3)

    def error(probes, run):
        estimate = chebyshev(model, num_probes=probes, seed=100 * probes + run).estimate()
        return abs(estimate.objective.item() / exact - 1)

    counts = range(8, 201, 16)
    errors = np.array([[error(probes, run) for run in range(10)] for probes in counts])
    table(
        ("Probes", "Mean of 10 runs"),
        zip(counts, map("{:.1e}".format, errors.mean(1)), strict=True),
    )
    along = []
    for step in saa.fit(chebyshev(model)).history:
        there = static_model(problem, 0.5, **common.theta_of(step.hyperparameters))
        along.append(abs(step.objective / common.exact_objective(there) - 1))
    print(f"\nAlong the {len(along)} evaluations (81): {min(along):.1e} to {max(along):.1e}")

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.errorbar(counts, errors.mean(1), errors.std(1), capsize=3)
    left.set(xlabel="probes", ylabel="relative error of F")
    right.semilogy(range(1, len(along) + 1), along, "o-")
    right.set(xlabel="evaluation", ylabel="relative error of F", ylim=(1e-6, 1e-2))
    figure.savefig(args.output / "paper_figure1.png", dpi=90)


def accuracy_table(column, settings, printed):
    problem = saa.problems.static_seismic()

    def rows():
        for nu, figures in printed.items():
            for (label, nodes, noise), its_error, its_steps in zip(settings, *figures, strict=True):
                exact = exact_static(nu, noise)
                found = chebyshev(static_model(problem, nu, noise=noise), nodes).estimate()
                error = abs(found.objective.item() - exact)
                yield (
                    nu,
                    label,
                    f"{error / abs(exact):.1e} ({its_error:.1e})",
                    f"{error / found.std_error:.1f}",
                    f"{found.iterations:.2f} ({its_steps})",
                )

    table(("ν", column, "Relative error", "In standard errors", "Steps"), rows())


def table1(args):
    """Table 1: the rank of the Chebyshev preconditioner, at θ₀"""
    accuracy_table("Rank", [(f"{p}²", p, 1e-3) for p in (5, 10, 15, 20)], BY_NODES)


def table2(args):
    """Table 2: the noise variance, at rank 20²"""
    accuracy_table("Noise", [(f"{x:g}", 20, x) for x in (100, 1, 1e-2, 1e-4, 1e-6)], BY_NOISE)


def table3(args):
    """Table 3: the number of data (ν = 3/2, rank 20²)"""

    def row(factor, steps, slq_seconds, exact_seconds):
        problem = saa.problems.static_seismic(256, 32 * factor, 45 * factor)
        model = static_model(problem, 1.5)
        (found, _), seconds = timed(lambda: evaluate(chebyshev(model)), repeats=3)
        exact_columns = "not run", ""
        if exact_seconds:
            (exact, _), slow = timed(lambda: evaluate(objective_of(model, method="exact")))
            error = abs(found.objective - exact.objective).item() / found.std_error
            exact_columns = (
                f"{slow / seconds:.0f} ({exact_seconds / slq_seconds:.0f})",
                f"{error:.1f}",
            )
        return len(problem.data), f"{found.iterations:.2f} ({steps})", *exact_columns

    printed = ((1, 2, 3), (11.25, 16.38, 22.25), (3.85, 4.05, 7.08), (34.82, 157.05, None))
    header = ("m", "Steps", "Exact time over SLQ time", "Error in standard errors")
    table(header, map(row, *printed, strict=True))


def table4(args):
    """Table 4: fitting the dynamic problem by SLQ, with 18 probes"""
    problem = saa.problems.dynamic_seismic()
    start = common.dynamic_model(problem, problem.data)
    best = common.dynamic_optimum(problem).objective

    def row(basis, evaluations, steps, at_limit):
        model = copy.deepcopy(start)
        mll = objective_of(model, method="slq", preconditioner=basis, num_probes=18)
        result = saa.fit(mll)
        exact = common.exact_objective(model)
        return (
            basis,
            f"{result.evaluations} ({evaluations})",
            f"{result.products / result.evaluations / 19:.0f} ({steps})",
            f"{'converged' if result.converged else 'failed'} ({at_limit} at the limit of 350)",
            f"{abs(result.objective - exact) / result.objective_std_error:.1f}",
            f"{exact - best:.2f}",
        )

    header = (
        "Preconditioner",
        "Evaluations",
        "Products for each column and evaluation",
        "Lanczos",
        "Error in standard errors",
    )
    printed = ((saa.ChebyshevBasis((5, 10, 10)), None), (87, 44), (122, 303), (4, 36))
    table((*header, "Exact F above the optimum"), map(row, *printed, strict=True))


if __name__ == "__main__":
    common.run(__doc__, figure1, table1, table2, table3, table4)
