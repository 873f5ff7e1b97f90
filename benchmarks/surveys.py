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
from random_surveys import LinkedSurvey, Survey, random_field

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


def interval_coverage(posterior, truth):
    """The share of the cells whose 95 % interval holds the truth, and whether the total's does."""
    found = []
    for view, value in ((posterior, truth), (posterior.predict(np.ones(len(truth))), truth.sum())):
        low, high = (view.quantile(q).numpy() for q in (0.025, 0.975))
        found.append(np.mean((low < value) & (value < high)))
    return found


def follow_the_notes(model, truth, samples):
    """The default's coverages; whether a note names the sampler; then the coverages that follow,
    whether the chains mixed, and their seconds.
    """
    with warnings.catch_warnings(action="ignore"):
        result = saa.fit(model)
        default = interval_coverage(model.posterior(), truth)
        if not (is_noted := "mcmc" in " ".join([*result.notes, result.message])) or not samples:
            return *default, is_noted, *default, True, 0.0
        start, posterior = time.process_time(), model.posterior(method="mcmc", num_samples=samples)
        advised = interval_coverage(posterior, truth)
        return *default, True, *advised, posterior.converged, time.process_time() - start


def try_linked(seed, samples):
    survey = LinkedSurvey(seed)
    return follow_the_notes(survey.model(), survey.truth, samples)


def try_kriging(seed, samples):
    rng, grid = np.random.default_rng(seed), saa.Grid((10, 10))
    truth = random_field(rng, grid.points.numpy(), 10 ** rng.uniform(-0.9, -0.3), 1.5)[:, 0]
    A = np.eye(100)[rng.permutation(100)[: rng.integers(15, 41)]]
    data = A @ truth + 10 ** rng.uniform(-1.3, -0.3) * rng.normal(size=len(A))
    return follow_the_notes(saa.InverseModel(A, data, saa.MaternPrior(grid)), truth, samples)


def coverage_table(args, trial, count):
    seeds, rows = range(args.first, args.first + (args.count or count)), []
    for seed, row in zip(seeds, args.map(partial(trial, samples=args.samples), seeds), strict=True):
        rows.append(row)
        print(seed, np.round(row, 2).tolist(), flush=True)
    cells, totals, is_noted, *advised, has_mixed, seconds = np.array(rows, dtype=float).T
    is_noted, is_good = is_noted > 0, (cells >= 0.9) & (totals > 0)
    shares = {
        "Default: cells": cells.mean(),
        "Totals": totals.mean(),
        "Following the notes: cells": advised[0].mean(),
        "Then totals": advised[1].mean(),
        "Under 30 % with no warning": ((advised[0] < 0.3) & (has_mixed > 0)).mean(),
        "Noted": is_noted.mean(),
        "Noted, of those that cover": is_noted[is_good].mean(),
        "Chains that mixed": has_mixed[is_noted].mean(),
    }
    row = *(f"{x:.1%}" for x in shares.values()), f"{np.median(seconds[is_noted]):.0f}"
    common.table((*shares, "Median seconds"), [row])


def linked(args):
    """Links and counts: coverage by default, and for a user who follows the notes"""
    coverage_table(args, try_linked, 200)


def kriging(args):
    """The same for kriging from 15 to 40 points"""
    coverage_table(args, try_kriging, 40)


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
    torch.set_num_threads(1)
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
    parser.add_argument("section", choices=["small", "middle", "known", "linked", "kriging"])
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--count", type=int)
    parser.add_argument("--method", default="auto", help="for the small surveys")
    parser.add_argument("--processes", type=int, default=1, help="for the small surveys")
    parser.add_argument("--samples", type=int, default=1000, help="of the chains; 0 runs none")
    parser.add_argument("--patience", type=float, default=300, help="seconds for a middle one")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with common.processes(arguments.processes) as pool:
        arguments.map = pool.map
        globals()[arguments.section](arguments)
