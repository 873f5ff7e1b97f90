"""Default fits of random surveys, against a dense global search and against the truth."""

import argparse
import multiprocessing
import time
import warnings
from functools import partial

import common
import numpy as np
import torch
from dense_search import DenseProblem
from random_surveys import Survey

import torch_saa as saa

# In nats.
SHORT = 2.0


def quiet_fit(model, **options):
    with warnings.catch_warnings(action="ignore", category=saa.ConvergenceWarning):
        return saa.fit(common.objective_of(model, **options))


def coverages(survey, model):
    """Of the field's 95 % intervals, at the unknowns and at new places."""
    posterior = model.posterior()
    if survey.kinds["domain"] == "blocks":
        posterior = posterior.block("field")
    views = (posterior, survey.truth), (posterior.at(survey.place(survey.new)), survey.truth_at_new)
    return [np.mean(abs(x.mean.numpy() - y) <= 1.96 * x.stddev.numpy()) for x, y in views]


def sees_level(survey):
    """Under differences the posterior is relative to a level that is held, as the fit notes."""
    return survey.kinds["operator"] != "differences"


def try_small(seed, method="auto"):
    """Nats short of the best F, whether the fit converged, and any coverages that should hold."""
    survey = Survey(seed)
    model = survey.model()
    result = quiet_fit(model, method=method)
    # Heavy tails have the Gaussian model as their limit, so they must do at least as well.
    short = common.exact_objective(model) - DenseProblem(survey).least()
    is_right = survey.kinds["truth"] == "prior" and result.converged and sees_level(survey)
    return short, result.converged, coverages(survey, model) if is_right else None


def small(args):
    """Small surveys"""
    found, seeds = [], range(args.first, args.first + (args.count or 500))
    for seed, row in zip(
        seeds, args.map(partial(try_small, method=args.method), seeds), strict=True
    ):
        found.append(row)
        if row[0] > SHORT or not row[1]:
            print(f"Seed {seed}: {row[0]:.1f} nats short, converged {row[1]}: {Survey(seed)}")
    short, converged = (np.array([x[i] for x in found]) for i in (0, 1))
    counts = (
        len(found),
        (short > SHORT).sum(),
        (~converged).sum(),
        (converged & (short > SHORT)).sum(),
    )
    covered = np.mean([x[2] for x in found if x[2]], axis=0)
    header = ("Surveys", "Over 2 nats short", "Unconverged", "Silently short", "Field", "`at`")
    common.table(header, [(*counts, *(f"{x:.1%}" for x in covered))])


def known(args):
    """Coverage of `at` with θ known"""

    def row(domain, drift):
        kinds = {"domain": domain, "drift": drift, "truth": "prior", "noise": "weights"}
        seeds = range(args.first, args.first + (args.count or 100))
        surveys = filter(sees_level, (Survey(seed, **kinds) for seed in seeds))
        return f"{np.mean([coverages(x, x.model(known=True))[1] for x in surveys]):.1%}"

    domains = ("points", "grid", "masked", "sphere points", "sphere grid", "frames", "blocks")
    rows = ((x, row(x, False), row(x, True)) for x in domains)
    common.table(("Domain", "A constant", "A drift"), rows)


ROUTES = {
    "auto": {},
    "exact": {"method": "exact"},
    "splines": {"method": "slq", "preconditioner": saa.SplineBasis(24)},
    "whitener": {"method": "slq", "preconditioner": saa.SparseWhitener()},
    "none": {"method": "slq", "preconditioner": None},
}


def middle_survey(seed):
    rng = np.random.default_rng(seed)
    rows, cells = (int(10 ** (3 + 2 * x**2)) for x in rng.uniform(size=2))
    return Survey(seed, rows, cells)


def time_route(seed, route, pipe):
    model = middle_survey(seed).model()
    options = ROUTES[route]
    if route == "splines" and isinstance(model.prior, saa.KroneckerPrior):
        options = options | {"preconditioner": saa.SplineBasis((4, 14, 14))}
    pipe.send(None)
    start = time.process_time()
    try:
        result = quiet_fit(model, **options)
    except ValueError:
        # Refused, for its memory.
        return pipe.send(np.inf)
    return pipe.send(time.process_time() - start if result.converged else np.inf)


def seconds_of(seed, route, patience):
    """Infinite if the route fails, or takes longer than `patience`."""
    here, there = multiprocessing.Pipe()
    process = multiprocessing.Process(target=time_route, args=(seed, route, there))
    process.start()
    there.close()
    here.recv()
    seconds = here.recv() if here.poll(patience) else np.inf
    process.kill()
    process.join()
    return seconds


def middle(args):
    """ "auto" beside each forced route. One that is not yet done in 0.6 of its time is stopped"""

    def row(seed):
        auto = seconds_of(seed, "auto", args.patience)
        patience = 0.6 * min(auto, args.patience)
        forced = {x: seconds_of(seed, x, patience) for x in list(ROUTES)[1:]}
        best = min(forced, key=forced.get)
        ratio = f"{auto / forced[best]:.1f} ({best})" if np.isfinite(forced[best]) else "under 1.7"
        return seed, middle_survey(seed), f"{auto:.1f}", ratio

    seeds = range(args.first, args.first + (args.count or 30))
    common.table(("Seed", "Survey", "Seconds", "Over the best forced route"), map(row, seeds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=["small", "middle", "known"])
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--count", type=int)
    parser.add_argument("--method", default="auto", help="for the small surveys")
    parser.add_argument("--processes", type=int, default=1, help="for the small surveys")
    parser.add_argument("--patience", type=float, default=300, help="seconds for a middle one")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with common.processes(arguments.processes) as pool:
        arguments.map = pool.map
        globals()[arguments.section](arguments)
