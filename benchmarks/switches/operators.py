"""The special routes of the operators and of the dense linear algebra.

Routes that serve only a GPU cannot be timed on a CPU, and have no row.
"""

import math
from functools import partial

import common
import large_problems
import numpy as np
import torch

import torch_saa as saa
from switches import Switch
from torch_saa._operators.circulant import GridCovariance

SAMPLER = GridCovariance.sampler


class Unmatched:
    """Replaces a class in `structure`, so that no operator takes the routes for that class."""


def fit_of(build, **options):
    """The work builds the model, fits it and finds the posterior mean. The answer is F."""

    def prepare():
        make_model = build()

        def work():
            model = make_model()
            result = saa.fit(common.objective_of(model, **options))
            _ = model.posterior(**options).mean
            return result.objective

        return work

    return prepare


def samples_of(lengthscale, count):
    """The work draws prior samples on a grid of 600² cells."""

    def prepare():
        prior = saa.MaternPrior(saa.Grid((600, 600)), 0.5, variance=1, lengthscale=lengthscale)

        def work():
            prior.sample(count, seed=0)

        return work

    return prepare


def wide_products():
    """The work is 50 products of the Ψ of CT with 64 columns, as in a large block of samples."""
    psi = large_problems.ct(128).model().system().psi.in_single()
    block = torch.ones(psi.shape[0], 64, dtype=torch.float32)
    return lambda: sum(psi.times(block)[0, 0].item() for _ in range(50))


def kernel_matrices():
    """The work builds the Ψ of 5,600 points at eight lengths, as a fit does."""
    model = large_problems.kriging(5600).model()

    def work():
        for length in np.linspace(0.1, 0.3, 8):
            model.prior.lengthscale = length
            model.system().psi.in_single()

    return work


def samples_through(make, count):
    """The work applies A and its transpose to blocks of prior samples."""

    def prepare():
        model = make().model()
        A, fields = model.operator, model.prior.sample(8, seed=0).T
        return lambda: sum(A.t_times(A.times(fields))[0, 0].item() for _ in range(count // 8))

    return prepare


def readings_of_a_volume():
    grid, places = saa.Grid((100,) * 3), np.random.default_rng(0).uniform(0.1, 0.9, (300, 3))
    data = large_problems.noisy(np.sin(6 * places).sum(axis=1), 0.1)
    return matern_model(saa.interpolation(grid, places), data, grid)


def matern_model(A, data, domain, **options):
    return lambda: saa.InverseModel(A, data, saa.MaternPrior(domain, 0.5), **options)


def dense_gravity():
    """3,000 stations above a sheet of 128² cells, as a float32 array."""
    grid, height = saa.Grid((128, 128)), 0.03
    stations = torch.from_numpy(np.random.default_rng(0).random((3000, 2))).float()
    squares = torch.cdist(stations, grid.points.float()).square_().add_(height**2)
    A = squares.pow_(-1.5).mul_(height / len(grid)).numpy()
    truth = large_problems.random_field(grid.shape, 12, seed=1).astype(np.float32)
    return matern_model(A, large_problems.noisy(A @ truth, 0.1), grid)


def ct_as_array():
    problem = saa.problems.ct(64, 45)
    return matern_model(problem.operator.to_dense().numpy(), problem.data, problem.grid)


def scattered_points():
    places = np.random.default_rng(0).random((1500, 2))
    data = large_problems.noisy(np.sin(6 * places).sum(axis=1), 0.1)
    return matern_model(large_problems.identity(len(places)), data, places)


def series():
    problem = saa.problems.dynamic_seismic(24, frames=10)
    return partial(common.dynamic_model, problem, problem.data)


def weighted_series():
    problem = saa.problems.dynamic_seismic(48, 10, 10, 12)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(problem.data))
    time, space = saa.MaternPrior(problem.time_grid, 2.5), saa.MaternPrior(problem.grid, 1.5)
    prior, noise = saa.KroneckerPrior(time, space), saa.GaussianNoise(weights=weights)
    return partial(saa.InverseModel, problem.operator, problem.data, prior, likelihood=noise)


def default_problem(make, *size):
    problem = make(*size)
    return matern_model(problem.operator, problem.data, problem.grid)


def filtered_sampler(covariance, *, clip=False, rough=False):
    """Samples by filtering float64 white noise, whatever the size of the circulant."""
    root = covariance._spectrum.clamp_min(0).sqrt()
    multiplier = covariance._as_multiplier(root / root.max())
    covariance._synthesized = lambda _, rough, rng, rows: covariance._filtered(
        multiplier, rng, rows
    )
    return SAMPLER(covariance, clip=clip, rough=rough)


def plain_product(matrix, columns):
    return matrix @ columns


def transform_by_ffts(cosine, columns, on_host, along_rows):
    images = columns.T.unflatten(1, cosine._shape)
    for _ in cosine._shape:
        images = along_rows(images.movedim(1, -1))
    return images.flatten(1).T


def product_by_columns(forward, basis):
    cuts = forward.column_blocks(basis.shape[1])
    return torch.cat([forward.times(basis.times(basis.unit_vectors(x))) for x in cuts], dim=1)


GRAVITY = "a fit with a dense float32 A, 3,000 × 128²"
SWITCHES = [
    Switch(
        "a dense product with few columns has kernels of its own",
        {"_operators.matrices.dense_product": plain_product},
        GRAVITY,
        fit_of(dense_gravity),
    ),
    Switch(
        "a large A keeps its own precision (saves memory)",
        {"_operators.forward.LARGE_ENTRIES": math.inf},
        GRAVITY,
        fit_of(dense_gravity),
    ),
    Switch(
        "a large dense A is read once for a sparse basis",
        {"_operators.large.LargeDense.times_sparse": product_by_columns},
        f"{GRAVITY}, with 40² splines",
        fit_of(dense_gravity, method="slq", preconditioner=saa.SplineBasis(40)),
    ),
    Switch(
        "an array of mostly zeros is stored as sparse",
        {"_operators.forward._MOSTLY_ZERO": 0},
        "a CT fit on 64², with A as an array",
        fit_of(ct_as_array),
    ),
    Switch(
        "sparse routes for A U, Gram matrices and missing rows",
        {"_operators.structure.Sparse": Unmatched},
        "a CT fit on 72²",
        fit_of(partial(default_problem, saa.problems.ct, 72, 50)),
    ),
    Switch(
        "A U and A Q Aᵀ keep their Kronecker structure",
        {"_operators.structure._factors_conform": lambda *_: False},
        "an iterative fit of 10 frames of 24²",
        fit_of(series, method="slq"),
    ),
    Switch(
        "the spatial block of a frame is stored",
        {"_operators.structure._MAX_BLOCK_ROWS": 0},
        "a fit of 12 frames of 48², with unequal noise",
        fit_of(weighted_series),
    ),
    Switch(
        "a kernel matrix is stored",
        {"_operators.structure._KERNEL_COPIES": math.inf},
        "an iterative fit of 1,500 scattered points",
        fit_of(scattered_points, method="slq"),
    ),
    Switch(
        "cache-sized blocks (kept because some block size must bound the memory)",
        {"_support.memory._CPU_BLOCK": 2**25},
        "a fit of cloudy_image(100)",
        fit_of(lambda: large_problems.cloudy_image(100).model),
    ),
    Switch(
        "samples are synthesised in float32",
        {"_operators.circulant.GridCovariance.sampler": filtered_sampler},
        "60 prior samples on 600², of short range",
        samples_of(0.05, 60),
    ),
    Switch(
        "a looser bound on the negative eigenvalues of a huge circulant",
        {"_operators.circulant._NEGLIGIBLE_IF_HUGE": 1e-5},
        "16 prior samples on 600², of long range",
        samples_of(0.3, 16),
    ),
    Switch(
        "sparse products with wide blocks use embedding_bag",
        {"_operators.csr._FEWEST_FOR_A_BAG": math.inf},
        "products of 64 columns with the Ψ of CT on 128²",
        wide_products,
    ),
    Switch(
        "row selections are indexing",
        {"_operators.csr.CsrProduct._selection": None},
        "200 prior samples of daily images, through A",
        samples_through(partial(large_problems.daily_images, 60), 200),
    ),
    Switch(
        "a frame's block is stored only if that is cheaper",
        {"_operators.structure.DENSE_ENTRY_COST": 1e-3},
        "a fit of 72 daily images of 60²",
        fit_of(lambda: large_problems.daily_images(60).model),
    ),
    Switch(
        "a grid's spectrum comes from one quadrant",
        {"_domains.embedding.is_mirror_symmetric": lambda _: False},
        "a fit of 300 readings of a grid of 100³",
        fit_of(readings_of_a_volume),
    ),
    Switch(
        "large arrays ask for huge pages",
        {"_support.arrays._HUGE_PAGES_FROM": math.inf},
        "the kernel matrices of 5,600 points",
        kernel_matrices,
    ),
    Switch(
        "triangular products in panels",
        {"_preconditioners.low_rank.lower_congruence": lambda root, gram: root.T @ gram @ root},
        "a fit of short_paths(54)",
        fit_of(lambda: large_problems.short_paths(54).model),
    ),
    Switch(
        "the host uses SciPy's DCT (kept for 15 % on a default fit)",
        {"_operators.dct.Cosine._transform": transform_by_ffts},
        "a deblurring fit on 256²",
        fit_of(partial(default_problem, saa.problems.deblurring, 256)),
    ),
]
