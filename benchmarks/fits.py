"""Whole fits with default options, set-up included. Each runs in a process of its own."""

from functools import partial

import common
import numpy as np
import torch
from common import evaluate, exact_objective, in_units, isolated, objective_of, table, timed

import torch_saa as saa

HEADER = ("Problem", "Evaluations", "Time", "Peak", "Exact F above the optimum")


def smooth(shared):
    problem = saa.problems.static_seismic()
    return partial(common.static_model, problem, 0.5, common.static_data(shared))


def blocky(nu, shared):
    return partial(common.static_model, saa.problems.static_seismic(phantom="blocky"), nu)


def field_data(build, shared):
    return partial(build, shared)


def series(missing, shared):
    data = common.dynamic_data(shared, missing)
    return partial(common.dynamic_model, saa.problems.dynamic_seismic(), data)


# Each maps the shared folder to a function that builds the model.
STATIC = {
    "smooth, ν = 1/2": smooth,
    "blocky, ν = 1/2": partial(blocky, 0.5),
    "blocky, ν = 3/2": partial(blocky, 1.5),
}
AUSTRALIA = partial(field_data, common.australia_model)


def timed_fit(build, **options):
    def fitted():
        mll = objective_of(build(), **options)
        return mll, saa.fit(mll)

    common.fft_unit()
    (mll, result), seconds = timed(fitted)
    return mll, result, seconds


def fit_row(prepare, shared, options):
    """The columns up to the peak memory, the exact F where that is affordable, and θ."""
    mll, result, seconds = timed_fit(prepare(shared), **options)
    columns = result.evaluations, in_units(seconds), common.peak_gigabytes()
    try:
        exact = exact_objective(mll.model)
    except ValueError:
        exact = None
    return columns, exact, common.theta_of(result.hyperparameters)


def static(args):
    """The static problem from θ₀"""

    def row(name):
        columns, exact, theta = isolated(fit_row, STATIC[name], args.shared, {})
        if name.startswith("smooth"):
            best = common.reference(args.shared, "static", "optimum", nu=0.5)["objective"]
        else:
            model = STATIC[name](args.shared)(**theta)
            best = min(exact, saa.fit(objective_of(model, method="exact")).objective)
        return name, *columns, f"{exact - best:.3f}"

    table(HEADER, map(row, STATIC))


def radar(args):
    """The radar data from no start values, by SLQ"""

    def row(nu):
        prepare = partial(field_data, partial(common.radar_model, nu=nu))
        columns, exact, _ = isolated(fit_row, prepare, args.shared, {"method": "slq"})
        best = common.reference(args.shared, "arrenaes", "optimum", nu=nu)["objective"]
        return f"ν = {nu}", *columns, f"{exact - best:.3f}"

    table(HEADER, map(row, (0.5, 1.5)))


def against_reference(name, prepare, shared, known):
    columns, exact, theta = isolated(fit_row, prepare, shared, {})
    gap = "" if exact is None else f"{exact - known['objective']:.4f}"
    return name, *columns, gap, ", ".join(f"{x / known[key] - 1:+.1%}" for key, x in theta.items())


def australia(args):
    """The Australian data from no start values"""
    known = common.reference(args.shared, "australia", "at")
    row = against_reference("ν = 1/2", AUSTRALIA, args.shared, known)
    table((*HEADER, "θ against the reference"), [row])


def moving_rays_row():
    problem, frames = saa.problems.dynamic_seismic(), []
    rng, unit = np.random.default_rng(0), np.linspace(0.025, 0.975, 20)
    for _ in range(50):
        along = unit + rng.uniform(-0.025, 0.025, (2, 20))
        sources = np.column_stack([along[0], np.ones(20)])
        receivers = np.column_stack([2 * along[1] - 1, 1 - 2 * along[1]]).clip(0)
        ends = sources.repeat(20, axis=0), np.tile(receivers, (20, 1))
        frames.append(128 * saa.straight_rays(problem.grid, *ends))
    operator = saa.per_frame(frames)
    data = operator @ problem.truth + torch.from_numpy(rng.normal(0, 0.57**0.5, 20000))
    theta = {
        "noise": 0.57,
        "variance": 0.19**2,
        "time_lengthscale": 0.47,
        "space_lengthscale": 0.32,
    }
    mll = objective_of(common.dynamic_model(problem, data, operator, theta))
    (estimate, _), seconds = timed(lambda: evaluate(mll))
    cost = f"{estimate.iterations:.0f} steps, {in_units(seconds)}, {common.peak_gigabytes()}"
    return f"{cost}; standard error {estimate.std_error:.1f} nats"


def dynamic(args):
    """The dynamic problem from (0.5915, 1, 1, 1)"""
    known = common.reference(args.shared, "dynamic", "optimum")
    rows = (
        against_reference(f"{x:.0%} missing", partial(series, x), args.shared, known)
        for x in (0, 0.2)
    )
    table((*HEADER, "θ against the reference"), rows)
    print("\nOne evaluation with rays that differ by frame:", isolated(moving_rays_row))


def automatic(args):
    """The time of other preconditioners over that of "auto"; then scaled to its standard error

    The scaling is by the square of the standard error, as more or fewer probes would do.
    """

    def at_start(build, **options):
        mll = objective_of(build(), **options)
        return mll, None, timed(lambda: evaluate(mll), repeats=3)[1]

    def row(name, build, work):
        times, errors = [], []
        for basis in ("auto", None, saa.ChebyshevBasis(20)):
            mll, _, seconds = work(build, preconditioner=basis)
            chosen = mll.basis
            with torch.no_grad():
                mlls = (objective_of(mll.model, preconditioner=chosen, seed=x) for x in range(3))
                errors.append(np.mean([x.estimate().std_error ** 2 for x in mlls]))
            times.append(seconds)
            if basis == "auto":
                name = name, chosen
        raw, scaled = np.divide(times, times[0]), np.divide(errors, errors[0])
        return *name, *(f"{raw[i]:.2f}; {raw[i] * scaled[i]:.3g}" for i in (1, 2))

    def rows():
        problem, data = saa.problems.static_seismic(), common.static_data(args.shared)
        yield row("θ₀, ν = 3/2", partial(common.static_model, problem, 1.5, data), at_start)
        # One evaluation stands for the fit, which takes many minutes with the other two.
        theta = common.theta_of(common.reference(args.shared, "australia", "at"))
        yield row("optimum, Australia", partial(AUSTRALIA(args.shared), **theta), at_start)
        for name, prepare in STATIC.items():
            yield row(f"fit, {name}", prepare(args.shared), timed_fit)

    table(("Work", "Automatic choice", "None", "Chebyshev 20²"), rows())


if __name__ == "__main__":
    common.run(__doc__, static, radar, australia, dynamic, automatic)
