"""The heuristics and special routes of the domains, the priors, the noises and the edge sampler."""

import math
import re
from functools import partial

import common
import large_problems
import numpy as np
import random_surveys
import scipy.sparse
import torch
from scipy.spatial import KDTree

import torch_saa as saa
from switches.planning import evaluating

from . import Switch


def uniform(*shape, seed=0):
    return np.random.default_rng(seed).random(shape)


def point_model(places, prior, deviation=0.1):
    """A smooth field that is observed directly at `places`."""
    errors = np.random.default_rng(1).normal(0, deviation, len(places))
    data = np.sin(9 * places).sum(axis=1) + errors
    return saa.InverseModel(scipy.sparse.eye_array(len(places)), data, prior, noise=deviation**2)


def fitting(build):
    """The answer is F at the fit."""

    def prepare():
        model = build()
        return lambda: saa.fit(model).objective

    return prepare


def sampling(domain, nu, lengthscale, count):
    """The work is to draw `count` samples from the prior."""

    def prepare():
        prior = saa.MaternPrior(domain(), nu, variance=1, lengthscale=lengthscale)

        def work():
            prior.sample(count, seed=0)

        return work

    return prepare


def scattered(count, nu, **options):
    places = uniform(count, 2)
    return point_model(places, saa.MaternPrior(places, nu, **options))


def vecchia_divergence(count, nu):
    """The answer is the prior's Kullback–Leibler divergence from the exact one, in nats."""

    def prepare():
        prior = saa.MaternPrior(uniform(count, 2), nu, variance=1, lengthscale=0.2)

        def work():
            prior.sample(100, seed=0)
            return float(re.search(r"about (\S+) nats", next(prior.notes()))[1])

        return work

    return prepare


def vecchia_objective(size, nu, neighbors="auto", **options):
    """The answer is the error of F, in nats, for 500 rays through jittered points."""

    def prepare():
        grid = saa.Grid((size, size))
        points = grid.points.numpy() + (uniform(size**2, 2) - 0.5) / size
        A = saa.straight_rays(grid, *uniform(2, 500, 2, seed=1))
        theta = {"variance": 1, "lengthscale": 0.2} | options
        truth = saa.MaternPrior(grid, nu, **theta).sample(seed=0)[0]
        data = large_problems.noisy((A @ truth).numpy(), 0.003)

        def objective(count):
            prior = saa.MaternPrior(saa.Points(points, neighbors=count), nu, **theta)
            return common.exact_objective(saa.InverseModel(A, data, prior, noise=0.003**2))

        exact = objective(None)
        return lambda: abs(objective(neighbors) - exact)

    return prepare


def between_tracks():
    """The answer is the RMS error of the map, in exact posterior standard deviations."""
    places = np.column_stack([np.repeat(np.linspace(0, 1, 6), 300), uniform(1800)])
    new = uniform(1000, 2, seed=2)

    def posterior(neighbors):
        domain = saa.Points(places, neighbors=neighbors)
        prior = saa.MaternPrior(domain, 0.5, variance=1, lengthscale=0.3)
        return point_model(places, prior).posterior().at(new)

    exact = posterior(None)
    mean, deviation = exact.mean, exact.stddev
    return lambda: ((posterior(30).mean - mean) / deviation).square().mean().sqrt().item()


def drifting_noise(count, axes, nu):
    """Point data on a grid, whose errors are correlated along `axes` coordinates of their own."""
    grid, coordinates = saa.Grid((20, 20)), uniform(count, axes, seed=3)
    A = saa.interpolation(grid, uniform(count, 2))
    length = 10 / count ** (1 / axes)
    drift = saa.MaternPrior(coordinates, nu, variance=0.04, lengthscale=length).sample(seed=0)[0]
    data = large_problems.noisy((A @ (9 * grid.points).sin().sum(dim=1) + drift).numpy(), 0.05)
    noise = saa.CorrelatedNoise(coordinates, nu=nu)
    return saa.InverseModel(A, data, saa.MaternPrior(grid), likelihood=noise)


def steps_on_a_line(size=300):
    grid = saa.Grid(size)
    truth = torch.from_numpy(uniform(6))[(6 * grid.points[:, 0]).long()]
    data = torch.from_numpy(large_problems.noisy(truth.numpy(), 0.05))
    return saa.problems.Problem(scipy.sparse.eye_array(size), data, grid, truth, 0.05**2)


def edges(build):
    """The answer is the relative error of the posterior mean."""

    def prepare():
        problem = build()
        model = saa.InverseModel(problem.operator, problem.data, saa.EdgePrior(problem.grid))

        def work():
            if not saa.fit(model).converged:
                return "not converged"
            return ((model.posterior().mean - problem.truth).norm() / problem.truth.norm()).item()

        return work

    return prepare


def nearest_only(points, places, count):
    return KDTree(points).query(places, k=np.arange(min(count, len(points))) + 1)[1]


def never_rough(domain):
    sampler = domain.sampler
    return lambda self, kernel, rough=False: sampler(self, kernel)


def local_means():
    places, truth = large_problems.readings(5000, seed=1)
    nearest = KDTree(places).query(places, k=12)[1]
    A = random_surveys.rows_of(nearest, 1 / 12, len(places))
    return saa.InverseModel(A, large_problems.noisy(A @ truth, 0.003), saa.MaternPrior(places, 0.5))


def large(name, size):
    return fitting(lambda: getattr(large_problems, name)(size).model())


def seismic():
    return saa.problems.static_seismic(48, 20, 30, phantom="blocky")


def widths_under_a_blur():
    """The answer is minus the mean posterior standard deviation, which short solves understate."""
    problem = saa.problems.deblurring(24, 1.0)
    model = saa.InverseModel(problem.operator, problem.data, saa.EdgePrior(problem.grid))

    def work():
        saa.fit(model)
        return -model.posterior().stddev.mean().item()

    return work


SWITCHES = [
    Switch(
        "enlarged circulants for samples",
        {"_domains.grid._REACHES": ()},
        "30 prior samples on 128², ν = 3/2",
        sampling(partial(saa.Grid, (128, 128)), 1.5, 0.3, 30),
    ),
    Switch(
        "tapered circulant for rough samples (kept for 15 % of a default fit)",
        {"_domains.grid.Grid.sampler": never_rough(saa.Grid)},
        "clean_image at 120 × 200",
        large("clean_image", 120),
    ),
    Switch(
        "a kernel's derivatives come with its values",
        {"_domains.expansion._MOST_PARAMETERS": 0},
        "kriging of 5,000 points",
        large("kriging", 5000),
    ),
    Switch(
        "rough samples of many points skip Lanczos",
        {"_domains.points.MAX_DENSE_ORDER": math.inf},
        "a value and gradient of means of 12 among 5,000 points",
        evaluating(local_means, preconditioner=saa.SparseWhitener()),
    ),
    Switch(
        "Vecchia neighbours by measured divergence",
        {"_domains.points._MORE": ()},
        "divergence on 20,000 points, ν = 5/2",
        vecchia_divergence(20_000, 2.5),
    ),
    Switch(
        "more Vecchia neighbours where points are few",
        {"_domains.points._BUDGET": 0},
        "error of F on 6,400 points, ν = 3/2",
        vecchia_objective(80, 1.5),
    ),
    Switch(
        "Vecchia neighbours in the kernel's metric",
        {"_domains.kernel.BoundKernel.has_several_lengths": False},
        "error of F for an anisotropic kernel",
        vecchia_objective(50, 1.5, 20, ard=True, lengthscale=[0.03, 1]),
    ),
    Switch(
        "distant neighbours in kriging",
        {"_domains.kriging.near_and_far": nearest_only},
        "error of a map between six tracks",
        between_tracks,
    ),
    Switch(
        "table of the Bessel function",
        {"_priors.bessel._MAX_DIRECT": math.inf},
        "500 points, ν = 1",
        fitting(partial(scattered, 500, 1.0)),
    ),
    Switch(
        "direct Bessel function for few distances",
        {"_priors.bessel._MAX_DIRECT": 0},
        "60 points, ν learned",
        fitting(partial(scattered, 60, 1.0, learn_nu=True)),
    ),
    Switch(
        "dense correlated noise (kept because it is documented as exact)",
        {"_noise.correlated._MAX_DENSE": 0},
        "600 data with noise correlated in 2-D",
        fitting(partial(drifting_noise, 600, 2, 1.5)),
    ),
    Switch(
        "Markov noise on a line",
        {"_noise.correlated.CorrelatedNoise._is_markov": lambda _: False},
        "5,000 data with noise correlated in time",
        fitting(partial(drifting_noise, 5000, 1, 0.5)),
    ),
    Switch(
        "floor on the edge scale",
        {"_edges.gibbs._FINEST": 0},
        "edges: steps on a line",
        edges(steps_on_a_line),
    ),
    Switch(
        "ignoring a negligible drift",
        {"_edges.mixing._NEGLIGIBLE_DRIFT": (0, 0)},
        "edges: CT on 48²",
        edges(partial(saa.problems.ct, 48, 30)),
    ),
    Switch(
        "stricter R̂ while the edge scale drifts",
        {"_edges.mixing._SETTLED_R_HAT": 1.1},
        "edges: blocky seismic on 48²",
        edges(seismic),
    ),
    Switch(
        "longer solves for few unknowns",
        {"_edges.mixing._FEW_UNKNOWNS": 0},
        "edges: width under a blur on 24²",
        widths_under_a_blur,
    ),
]
