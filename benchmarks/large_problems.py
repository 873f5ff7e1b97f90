"""Made-up problems at the scale of real surveys. Each takes a size, so that it can be run small."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.sparse
import torch
from scipy.spatial import KDTree

import torch_saa as saa


@dataclass
class Problem:
    """A, the data with NaN in any gaps, a prior to fit, and the field behind the data."""

    operator: Any
    data: np.ndarray
    prior: saa.Prior
    truth: np.ndarray
    likelihood: Any = None

    def model(self, **options):
        options = {"likelihood": self.likelihood} | options
        return saa.InverseModel(self.operator, self.data, self.prior, drop_missing=True, **options)


def random_field(shape, cells, seed):
    """A flat vector of unit variance, near a Matérn 1/2 with a length scale of so many `cells`."""
    damping = 1
    for index, count in zip(np.indices(shape, sparse=True), shape, strict=True):
        damping = damping + (np.pi * cells * index / count) ** 2
    amplitudes = np.random.default_rng(seed).normal(size=shape) / damping ** ((len(shape) + 1) / 4)
    values = scipy.fft.idctn(amplitudes, norm="ortho").ravel()
    return (values - values.mean()) / values.std()


def noisy(clean, deviation):
    return np.random.default_rng(100).normal(clean, deviation)


def under_clouds(data, cover, share):
    """The data, with NaN at that share of the places: those where `cover` is greatest."""
    hidden = np.argsort(cover)[round((1 - share) * len(cover)) :]
    gappy = data.copy()
    gappy[hidden] = np.nan
    return gappy


def as_csr(matrix):
    """A sparse tensor as SciPy's CSR, with 32-bit indices."""
    entries = matrix.coalesce()
    places = tuple(entries.indices().int().numpy())
    return scipy.sparse.csr_array((entries.values().numpy(), places), shape=entries.shape)


def identity(count):
    return scipy.sparse.eye_array(count, format="csr")


def ct(size=128, angles=90):
    """The head phantom on size² cells, under `size` parallel beams from each angle."""
    head = saa.problems.ct(size, angles)
    prior = saa.MaternPrior(head.grid, 0.5)
    return Problem(head.operator, head.data.numpy(), prior, head.truth.numpy())


def ct_rays(count):
    """The same with about `count` rays, and 1.4 times as many cells."""
    size = round((1.4 * count) ** 0.5)
    return ct(size, count // size)


def readings(count, seed):
    """Scattered places (count, 2), and a smooth field's values there."""
    rng = np.random.default_rng(seed)
    places, waves = np.random.default_rng(0).random((count, 2)), rng.standard_t(3, (2, 300)) / 0.15
    return places, np.cos(places @ waves + rng.uniform(0, 2 * np.pi, 300)).sum(axis=1) / 150**0.5


def kriging(count):
    """`count` scattered points, each seen directly, with the default prior."""
    places, truth = readings(count, seed=1)
    return Problem(identity(count), noisy(truth, 0.1), saa.MaternPrior(places), truth)


def cokriging(count):
    """Two correlated quantities. One is read at all sites, and the other at a quarter of them."""
    sites = 4 * count // 5
    (places, first), (_, other) = readings(sites, seed=1), readings(sites, seed=2)
    truth, seen = np.r_[first, 16 * first + 12 * other], np.arange(count)
    groups = (seen >= sites).astype(int)
    data, prior = noisy(truth[seen], 0.1 + groups), saa.MultitaskPrior(saa.MaternPrior(places), 2)
    return Problem(identity(2 * sites)[seen], data, prior, truth, saa.GaussianNoise(groups=groups))


def gappy_image(count):
    """A square image with `count` pixels in view, and a third as many under clouds."""
    grid = saa.Grid((round((count / 0.75) ** 0.5),) * 2)
    truth, cover = (random_field(grid.shape, grid.shape[0] / 8, seed) for seed in (1, 2))
    data = under_clouds(noisy(truth, 0.1), cover, 0.25)
    return Problem(identity(len(grid)), data, saa.MaternPrior(grid), truth)


def gravity(size=64, part=0, parts=1):
    """A dense float32 A of 1 GB: a station above each column of 64 × 64 × 16 cells.

    With several `parts`, A and the data hold only the rows of that `part`.
    """
    layers = size // 4
    grid = saa.Grid((size, size, layers), ((0, size), (0, size), (0.5, layers + 0.5)))
    truth = random_field(grid.shape, 6, seed=1)
    stations = np.array_split(np.arange(size**2), parts)[part]
    east, north, depth = np.indices(grid.shape, sparse=True)
    depth = depth + 1.0
    A = np.empty((len(stations), len(grid)), dtype=np.float32)
    for row, station in zip(A, stations, strict=True):
        squares = (east - station // size) ** 2 + (north - station % size) ** 2 + depth**2
        row[:] = (depth / (squares * np.sqrt(squares))).ravel()
    # Row by row, so that no float64 copy of A is made.
    clean = np.array([row @ truth for row in A])
    errors = noisy(np.zeros(size**2), 0.1)[stations]
    return Problem(A, clean + errors, saa.MaternPrior(grid, 0.5), truth)


def gravity_gap(size=64):
    """The same, with one datum missing."""
    problem = gravity(size)
    problem.data[len(problem.data) // 3] = np.nan
    return problem


def earthquakes(size=100):
    """Times in s along 100,000 rays, from 2,000 events to 50 stations, through 400,000 cells."""
    rng = np.random.default_rng(0)
    grid = saa.Grid((size, size, 2 * size // 5), ((0, 200), (0, 200), (0, 80)))
    events = rng.random((size**2 // 5, 1, 3)) * [200, 200, 70] + [0, 0, 10]
    stations = rng.random((1, size // 2, 3)) * [200, 200, 0]
    starts, ends = (x.reshape(-1, 3) for x in np.broadcast_arrays(events, stations))
    A = as_csr(saa.straight_rays(grid, starts, ends))
    slowness = 0.17 + 0.005 * random_field(grid.shape, size / 8, seed=1)
    return Problem(A, noisy(A @ slowness, 0.05), saa.MaternPrior(grid, 0.5), slowness)


def long_rays(size=64):
    """409,600 rays from side to side of 64² cells, which the exact method solves among those."""
    grid = saa.Grid((size, size))
    ends = np.random.default_rng(0).random((2, 100 * size**2, 2))
    ends[0, ::2, 0], ends[1, ::2, 0] = 0, 1
    ends[0, 1::2, 1], ends[1, 1::2, 1] = 0, 1
    A = as_csr(saa.straight_rays(grid, *ends))
    truth = random_field(grid.shape, size / 8, seed=1)
    return Problem(A, noisy(A @ truth, 0.05), saa.MaternPrior(grid, 0.5), truth)


def wide_footprints(size=128):
    """32,768 means over discs of about 1,200 cells among 128², so that A outweighs all else."""
    grid = saa.Grid((size, size))
    centres = KDTree(np.random.default_rng(0).random((2 * size**2, 2)))
    A = centres.sparse_distance_matrix(KDTree(grid.points.numpy()), 0.16, output_type="coo_matrix")
    A = scipy.sparse.csr_array((A.data * 0 + 1, (A.row.astype("i4"), A.col.astype("i4"))), A.shape)
    A.data /= np.repeat(np.diff(A.indptr), np.diff(A.indptr))
    truth = random_field(grid.shape, size / 8, seed=1)
    return Problem(A, noisy(A @ truth, 0.05), saa.MaternPrior(grid, 0.5), truth)


def daily_images(size=100):
    """120 days of 100 × 100 pixels. Each day has clouds of its own, over half the pixels in all."""
    count = 6 * size // 5
    days, pixels = saa.Grid((count,), ((0, count),)), saa.Grid((size, size))
    in_time = saa.MaternPrior(days, 0.5, lengthscale=8)
    in_space = saa.MaternPrior(pixels, 0.5, variance=1, lengthscale=0.3, mean="zero")
    truth = saa.KroneckerPrior(in_time, in_space).sample(seed=1)[0].numpy()
    cover = np.ravel([random_field(pixels.shape, size / 10, seed=day) for day in range(count)])
    data = under_clouds(noisy(truth, 0.1), cover, 0.5)
    prior = saa.KroneckerPrior(saa.MaternPrior(days, 0.5), saa.MaternPrior(pixels, 0.5))
    return Problem(saa.per_frame(identity(len(pixels)), count), data, prior, truth)


def photograph(size=1024):
    """The head phantom on 1024², under a matrix-free blur of two pixels."""

    # A filter, since the dense factors of `problems.deblurring` are slow at this size.
    def blur(vector):
        image = scipy.ndimage.gaussian_filter(vector.numpy().reshape(size, -1), 2, mode="constant")
        return torch.from_numpy(image).flatten()

    head = saa.problems.deblurring(size)
    A = saa.FunctionOperator(blur, blur, (size**2,) * 2)
    data = noisy(blur(head.truth).numpy(), 0.01)
    return Problem(A, data, saa.MaternPrior(head.grid, 0.5), head.truth.numpy())


def soundings(size=1000):
    """size² scattered points, each seen directly."""
    places = np.random.default_rng(0).random((size**2, 2))
    fine = (3 * size,) * 2
    seabed = random_field(fine, 100, seed=1).reshape(fine)
    truth = scipy.ndimage.map_coordinates(seabed, (3 * size - 1) * places.T, order=1)
    return Problem(identity(len(places)), noisy(truth, 0.2), saa.MaternPrior(places, 0.5), truth)


def cloudy_image(size=300):
    """A rough 300 × 500 image, with a little noise, and 30 % under clouds."""
    shape = size, 5 * size // 3
    grid = saa.Grid(shape, [(0, count) for count in shape])
    truth = 40 + 3 * random_field(shape, size / 15, seed=1)
    data = under_clouds(noisy(truth, 0.1), random_field(shape, size / 20, seed=2), 0.3)
    return Problem(identity(len(grid)), data, saa.MaternPrior(grid, 0.5), truth)


def clean_image(size=300):
    """A 300 × 500 image with 30 % missing. Its pixels are smoothed, so the best noise is zero."""
    shape = size, 5 * size // 3
    grid = saa.Grid(shape, ((0, 2.8), (0, 4.6)))
    detail = scipy.ndimage.gaussian_filter(random_field(shape, 6, seed=1).reshape(shape), 0.5)
    contrast = np.exp(random_field(shape, size / 10, seed=2) / 2)
    truth = 44 + 3.5 * random_field(shape, 0.3 * size, seed=3) + contrast * detail.ravel()
    data = under_clouds(noisy(truth, 0.01), random_field(shape, size / 20, seed=4), 0.3)
    return Problem(identity(len(grid)), data, saa.MaternPrior(grid, 0.5), truth)


def short_paths(size=54):
    """Mean slowness along 140,000 paths under 600 km, over 2,916 cells given as points in 3-D.

    A third of the stations stand in eight dense arrays. The errors have heavy tails.
    """
    rng = np.random.default_rng(0)
    grid = saa.Grid((size, size), ((0, 3000),) * 2)
    in_each = round(100 * size / 54)
    arrays = rng.uniform(300, 2700, (8, 1, 2)) + rng.uniform(-200, 200, (8, in_each, 2))
    stations = np.vstack([*arrays, rng.uniform(0, 3000, (16 * in_each, 2))])
    near = KDTree(stations).query_pairs(600, output_type="ndarray")
    pairs = rng.permutation(near)[: 14 * in_each**2]
    lengths = as_csr(saa.straight_rays(grid, stations[pairs[:, 0]], stations[pairs[:, 1]]))
    A = scipy.sparse.diags_array(1 / lengths.sum(axis=1)) @ lengths
    slowness = 316 + 22 * random_field(grid.shape, size / 12, seed=1)
    data = A @ slowness + 3 * rng.standard_t(3, len(pairs))
    # A degree is 111.2 km.
    degrees = grid.points / 111.2 + 27
    points = saa.SphereGrid((1, 1)).embed(degrees).numpy()
    return Problem(A, data, saa.MaternPrior(points, 0.5), slowness)


def point_data(size=3162):
    """10⁶ scattered readings of a grid of 10⁷ cells. The prior starts at the truth's θ."""
    grid = saa.Grid((size, size))
    places = np.random.default_rng(0).uniform(1 / size, 1 - 1 / size, (size**2 // 10, 2))
    A = as_csr(saa.interpolation(grid, places))
    truth = random_field(grid.shape, size / 30, seed=1)
    prior = saa.MaternPrior(grid, 0.5, variance=1, lengthscale=1 / 30, mean="zero")
    return Problem(A, noisy(A @ truth, 0.2), prior, truth)
