"""Small models of every kind, each beside its own dense matrices."""

from collections.abc import Callable
from dataclasses import dataclass

import dense
import gpytorch
import numpy as np
import pandas as pd
import scipy.sparse.linalg
import torch

import torch_saa as saa

BOUNDS = ((0, 2), (1, 4.5))
FRAMES = 4


@dataclass
class Case:
    model: saa.InverseModel
    A: torch.Tensor
    # Functions of the model's current hyperparameters, differentiable in them.
    covariance: Callable
    noise: Callable
    design: torch.Tensor | None = None
    link: object = None
    # What a nonlinear model makes of A s.
    response: Callable | None = None

    @property
    def data(self):
        return self.model.train_targets

    def psi(self):
        noise = self.noise()
        noise = noise if noise.ndim == 2 else noise * dense.identity(len(self.A))
        return self.A @ self.covariance() @ self.A.T + noise

    def mean(self):
        if self.design is not None:
            return self.design @ dense.least_squares(self.psi(), self.A @ self.design, self.data)[0]
        space = getattr(self.model.prior, "space", self.model.prior)
        return space.mean_module(self.A[0, :1, None]).expand(self.A.shape[1])

    def objective(self):
        return dense.objective(self.psi(), self.data - self.A @ self.mean())

    @torch.no_grad()
    def posterior(self):
        return dense.posterior(self.A, self.covariance(), self.psi(), self.mean(), self.data)

    def gradient(self, value):
        return dense.gradient(value, self.model.parameters())


def objective_of(model, **options):
    return saa.SAAMarginalLogLikelihood(model.likelihood, model, **options)


def orthogonal_slq(model, **options):
    """SLQ with a full orthogonal set of probes at full depth, which is exact."""
    rows = len(model.train_targets)
    probes = np.sqrt(rows) * np.linalg.qr(dense.normal(5, rows, rows).numpy())[0]
    return objective_of(
        model, method="slq", probes=probes, tolerance=0, reorthogonalize=True, **options
    )


def rays(grid, count, seed=0):
    low, high = torch.from_numpy(np.array(grid.bounds).T)
    starts, ends = low + (high - low) * dense.uniform(seed, 2, count, len(low))
    return saa.straight_rays(grid, starts, ends)


def observe(A, points, noise=0.05):
    truth = 1 + torch.sin(2 * points).sum(1) / 2 + 0.1 * dense.normal(1, len(points))
    return A @ truth + noise * dense.normal(2, len(A))


def matern_of(prior):
    points = getattr(prior.domain, "points", prior.domain)
    if hasattr(prior.domain, "radius"):
        points = dense.on_sphere(points, prior.domain.radius)
    return prior.variance * dense.matern(points, prior.nu, prior.lengthscale)


def _static(domain, A, *, given=None, nu=1.5, ard=False, mean="constant", scale=None, **options):
    prior = saa.MaternPrior(
        domain, nu, variance=0.7, lengthscale=0.9, ard=ard, mean=mean, scale=scale
    )
    matrix = A.to_dense()
    points = getattr(domain, "points", domain)
    data = observe(matrix, dense.on_sphere(points, 1) if hasattr(domain, "radius") else points)
    options.setdefault("noise", 0.02)
    model = saa.InverseModel(A if given is None else given, data, prior, **options)
    return Case(model, matrix, lambda: matern_of(prior), lambda: model.noise)


def static(count=24, shape=(6, 9), **options):
    grid = saa.Grid(shape, BOUNDS)
    return _static(grid, rays(grid, count), **options)


def masked():
    grid = saa.Grid((7, 8), BOUNDS, mask=dense.uniform(3, 7, 8) > 0.25, order="F")
    return _static(grid, rays(grid, 22), nu=0.5)


def three_axes():
    grid = saa.Grid((3, 5, 4), ((0, 1), (2, 0), (0, 3)))
    case = _static(grid, rays(grid, 20), nu=2.5, ard=True)
    case.model.prior.lengthscale = [0.5, 1.1, 2.0]
    return case


def scattered(count=40, **options):
    return _static(2 * dense.uniform(4, count, 2), dense.uniform(5, 18, count) / 5, **options)


def scattered_in_blocks():
    return scattered(120, memory_limit=2**20)


def matrix_free():
    grid = saa.Grid((6, 9), BOUNDS)
    A = rays(grid, 20)
    return _static(grid, A, given=scipy.sparse.linalg.aslinearoperator(A.to_dense().numpy()))


def unequal_noise():
    weights, groups = 0.5 + dense.uniform(6, 24), np.arange(24) % 2
    case = static(likelihood=saa.GaussianNoise(weights=weights, groups=groups), noise=[0.01, 0.05])
    case.noise = lambda: case.model.noise[groups.tolist()] * weights
    return case


def drift():
    points = saa.Grid((6, 9), BOUNDS).points
    design = torch.cat([points**0, points], dim=1)[:, 1:]
    case = static(mean=saa.DriftMean(design))
    case.design = design
    return case


def many_data():
    """Far more data than unknowns, some of which no datum sees."""
    grid = saa.Grid((4, 5), BOUNDS)
    A = rays(grid, 70).to_dense() * (dense.uniform(8, 20) > 0.2)
    weights = 0.5 + dense.uniform(6, 70)
    case = _static(grid, A.to_sparse(), likelihood=saa.GaussianNoise(weights=weights))
    case.noise = lambda: case.model.noise * weights
    return case


def image_with_gaps():
    grid = saa.Grid((6, 9), BOUNDS)
    return _static(grid, (1.5 * dense.identity(54)[dense.uniform(9, 54) > 0.3]).to_sparse(), nu=0.5)


def arcs(grid, count):
    low, high = torch.from_numpy(np.array(grid.bounds).T)
    return saa.great_circles(grid, *(low + (high - low) * dense.uniform(0, 2, count, 2)))


def globe():
    grid = saa.SphereGrid((5, 9), radius=1)
    return _static(grid, arcs(grid, 24), nu=0.5)


def across_the_date_line():
    mask = dense.uniform(3, 6, 7) > 0.2
    grid = saa.SphereGrid((6, 7), ((70, 10), (150, -141)), mask=mask, order="F", radius=2)
    return _static(grid, arcs(grid, 24))


def sphere_points():
    """With all earlier points as neighbours, Vecchia's prior is exact. Some points repeat."""
    north, east = dense.uniform(4, 2, 30)[:, np.arange(34) % 30]
    domain = saa.SpherePoints(170 * north - 85, 360 * east, radius=1, neighbors=29)
    return _static(domain, dense.uniform(5, 26, 34) ** 6)


def varying_scale():
    scale = 0.3 + dense.uniform(8, 54)
    case = static(scale=scale)
    case.covariance = lambda: scale[:, None] * matern_of(case.model.prior) * scale
    return case


def field_and_stations():
    grid = saa.Grid((6, 9), BOUNDS)
    stations, field = saa.IndependentPrior(5, variance=0.2), saa.MaternPrior(grid, variance=0.7)
    A = torch.cat([dense.identity(5).repeat(8, 1), rays(grid, 40).to_dense()], dim=1)
    data = observe(A, torch.cat([dense.normal(7, 5, 2), grid.points]))
    model = saa.InverseModel(
        A.to_sparse(), data, saa.BlockPrior(stations=stations, field=field), noise=0.02
    )
    case = Case(
        model,
        A,
        lambda: torch.block_diag(stations.variance * dense.identity(5), matern_of(field)),
        lambda: model.noise,
    )
    case.mean = lambda: field.mean_module.coefficients * (torch.from_numpy(np.arange(59)) >= 5)
    return case


def known_covariance(form=lambda x: x):
    band = dense.identity(24) + 0.4 * (
        dense.identity(24).roll(1, 0) + dense.identity(24).roll(-1, 0)
    )
    weights = 0.5 + dense.uniform(6, 24)
    case = static(likelihood=saa.GaussianNoise(covariance=form(band), weights=weights))
    case.noise = lambda: case.model.noise * weights.sqrt()[:, None] * band * weights.sqrt()
    return case


def sparse_covariance():
    return known_covariance(torch.Tensor.to_sparse)


def correlated_noise(count=30, dim=1, nu=0.5):
    times, groups, weights = (
        9 * dense.uniform(7, count, dim),
        np.arange(count) % 2,
        0.5 + dense.uniform(6, count),
    )
    times[2] = times[0]
    noise = saa.CorrelatedNoise(times, groups=groups, nu=nu, weights=weights)
    noise.correlated_variance, noise.correlated_lengthscale = 0.03, 1.5
    case, together = static(count, likelihood=noise), torch.from_numpy(groups[:, None] == groups)
    case.noise = lambda: (
        (noise.noise * weights).diag()
        + noise.correlated_variance
        * together
        * dense.matern(times, nu, noise.correlated_lengthscale)
    )
    return case


def two_scales():
    kernels, grid = gpytorch.kernels, saa.Grid((6, 9), BOUNDS)
    with torch.device("cpu"):
        rough = kernels.ScaleKernel(kernels.MaternKernel(1.5))
        smooth = kernels.ScaleKernel(kernels.RBFKernel())
        rough.base_kernel.lengthscale = 0.3
        prior = saa.GaussianPrior(grid, rough + smooth, gpytorch.means.ConstantMean())

    def covariance():
        squared = (grid.points[:, None] - grid.points).square().sum(-1)
        return rough.outputscale * dense.matern(
            grid.points, 1.5, rough.base_kernel.lengthscale
        ) + smooth.outputscale * torch.exp(-squared / 2 / smooth.base_kernel.lengthscale**2)

    A = rays(grid, 24).to_dense()
    model = saa.InverseModel(A, observe(A, grid.points), prior, noise=0.02)
    return Case(model, A, covariance, lambda: model.noise)


SPACE = saa.Grid((4, 5), BOUNDS)


def dynamic(given, A, *, times=None, missing=(), **options):
    times = saa.Grid(FRAMES) if times is None else times
    time = saa.MaternPrior(times, 2.5, lengthscale=0.6)
    space = saa.MaternPrior(SPACE, 1.5, variance=0.7, lengthscale=1.2)
    clock = getattr(times, "points", times).repeat_interleave(len(SPACE), 0)
    data = observe(A, torch.cat([clock, SPACE.points.repeat(FRAMES, 1)], dim=1))
    data[list(missing)] = np.nan
    prior = saa.KroneckerPrior(time, space)
    model = saa.InverseModel(given, data, prior, noise=0.02, drop_missing=True, **options)
    return Case(
        model,
        A[~data.isnan()],
        lambda: torch.kron(matern_of(time), matern_of(space)),
        lambda: model.noise,
    )


def same_rays(frame=None, **options):
    frame = rays(SPACE, 7).to_dense() if frame is None else frame
    return dynamic(saa.per_frame(frame, FRAMES), torch.block_diag(*[frame] * FRAMES), **options)


def irregular_times():
    return same_rays(times=torch.from_numpy(np.array([[0.0], [0.1], [0.55], [1.7]])))


def missing_data():
    return same_rays(missing=(0, 5, 6, 17, 27))


def unequal_frames():
    weights = 0.5 + dense.uniform(6, 7 * FRAMES)
    case = same_rays(likelihood=saa.GaussianNoise(weights=weights))
    case.noise = lambda: case.model.noise * weights
    return case


def moving_rays():
    frames = [rays(SPACE, 5 + t, seed=t) for t in range(FRAMES)]
    return dynamic(saa.per_frame(frames), torch.block_diag(*(x.to_dense() for x in frames)))


def footprint():
    A = dense.uniform(7, 20, FRAMES * len(SPACE)) ** 8
    return dynamic(A, A)


def rotated(domain=None):
    domain = saa.Grid((6, 9), BOUNDS) if domain is None else domain
    points, A = getattr(domain, "points", domain), rays(saa.Grid((6, 9), BOUNDS), 24).to_dense()
    prior = saa.MaternPrior(domain, variance=0.7, lengthscale=[1.5, 0.4], rotate=True)
    prior.angle = 30

    def covariance():
        cosine, sine = prior.angle.deg2rad().cos(), prior.angle.deg2rad().sin()
        along, across = (points @ torch.stack(x) for x in ((cosine, sine), (-sine, cosine)))
        return prior.variance * dense.matern(
            torch.stack([along, across], 1), 1.5, prior.lengthscale
        )

    model = saa.InverseModel(A, observe(A, points), prior, noise=0.02)
    return Case(model, A, covariance, lambda: model.noise)


def rotated_points():
    return rotated(2 * dense.uniform(4, 54, 2))


def two_quantities():
    """They differ in units, and each has gaps of its own."""
    prior = saa.MultitaskPrior(saa.MaternPrior(SPACE, lengthscale=1.2), 2)
    prior.variance, prior.correlation = [0.7, 60.0], -0.6
    tasks, is_seen = np.arange(40) // 20, dense.uniform(9, 40) > 0.3
    A = dense.identity(40)[is_seen]
    data = observe(dense.identity(40), SPACE.points.repeat(2, 1)) * torch.from_numpy(
        1.0 - 10 * tasks
    )
    noise = saa.GaussianNoise([0.02, 1.0], groups=tasks)
    gaps = data.masked_fill(~is_seen, torch.nan)
    model = saa.InverseModel(dense.identity(40), gaps, prior, likelihood=noise, drop_missing=True)

    def covariance():
        correlations = dense.identity(2) + prior.correlation * (1 - dense.identity(2))
        between = correlations * torch.outer(*[prior.variance.sqrt()] * 2)
        return torch.kron(between, matern_of(prior.space))

    case = Case(model, A, covariance, lambda: model.noise[tasks[is_seen].tolist()])
    case.mean = lambda: prior.hyperparameters()["mean"][tasks.tolist()]
    return case


def climatology():
    """The covariance of a small ensemble, which is singular."""
    case, members = static(), dense.normal(3, 54, 15).cumsum(dim=0) / 20
    prior = saa.CovariancePrior(members @ members.T, variance=0.7, mean="constant")
    model = saa.InverseModel(case.A, case.data, prior, noise=0.02)
    return Case(model, case.A, lambda: prior.variance * members @ members.T, lambda: model.noise)


def noise_by_channel(missing=()):
    groups = np.arange(7 * FRAMES) % 7 // 3
    case = same_rays(missing=missing, likelihood=saa.GaussianNoise(groups=groups))
    case.model.noise = [0.01, 0.02, 0.06]
    case.noise = lambda: case.model.noise[np.delete(groups, list(missing)).tolist()]
    return case


def noise_by_channel_with_gaps():
    return noise_by_channel(missing=(0, 5, 6, 17, 27))


ALL = [
    rotated,
    rotated_points,
    two_quantities,
    climatology,
    noise_by_channel,
    noise_by_channel_with_gaps,
    static,
    masked,
    three_axes,
    scattered,
    scattered_in_blocks,
    matrix_free,
    unequal_noise,
    drift,
    many_data,
    known_covariance,
    sparse_covariance,
    correlated_noise,
    globe,
    across_the_date_line,
    sphere_points,
    varying_scale,
    field_and_stations,
    image_with_gaps,
    two_scales,
    same_rays,
    irregular_times,
    missing_data,
    unequal_frames,
    moving_rays,
    footprint,
]


# Kinds that have no dense twin here: their tests bring their own.


def heavy_tails():
    return static(likelihood=saa.StudentNoise())


def heavy_tails_with_gaps():
    return same_rays(missing=(3, 11), likelihood=saa.StudentNoise(5, groups=np.arange(28) % 2))


def learned_smoothness():
    grid = saa.Grid((6, 9), BOUNDS)
    A = rays(grid, 40).to_dense()
    prior = saa.MaternPrior(grid, 1.2, learn_nu=True)
    return Case(saa.InverseModel(A, observe(A, grid.points), prior), A, None, None)


def vecchia():
    return _static(saa.Points(2 * dense.uniform(4, 60, 2), neighbors=5), identity_rows(60, 45))


def ordered_groups():
    labels = pd.Categorical.from_codes(np.arange(24) % 3, ["low", "mid", "high"], ordered=True)
    return static(likelihood=saa.GaussianNoise(groups=labels), noise=[0.01, 0.03, 0.09])


def _linked(link, respond, likelihood=None, response=None):
    grid = saa.Grid((4, 6), BOUNDS)
    A = rays(grid, 40).to_dense() + 0.01
    given = A if response is None else saa.NonlinearOperator(lambda s: response(A @ s))
    prior = saa.MaternPrior(grid, variance=0.3, lengthscale=0.9)
    data = respond(A @ (1.5 + torch.sin(2 * grid.points).sum(1) / 2))
    model = saa.InverseModel(given, data, prior, likelihood=likelihood, link=link)
    return Case(model, A, None, None, link=link, response=response)


def counts():
    def draw(rates):
        return np.random.default_rng(0).poisson(30 * rates)

    return _linked("exp", draw, saa.PoissonNoise(background=0.5))


def bounded():
    return _linked((0, 4), lambda clean: clean + 0.05 * dense.normal(2, 40))


def nonlinear():
    def bend(signal):
        return signal + signal**3 / 50

    return _linked(None, lambda clean: bend(clean) + 0.05 * dense.normal(2, 40), response=bend)


def batch():
    case = static()
    data = case.data + 0.1 * dense.normal(3, 3, 24)
    case.model = saa.InverseModel(case.A, data, case.model.prior, noise=0.02)
    return case


class ModalKernel(gpytorch.kernels.Kernel):
    """A kernel whose values depend on `eval()`, as those of a network with dropout do."""

    def __init__(self):
        super().__init__()
        self.stretch = torch.nn.Parameter(torch.ones((), dtype=torch.float64, device="cpu"))

    def forward(self, left, right, diag=False, **_):
        differences = left - right if diag else left[..., :, None, :] - right[..., None, :, :]
        return torch.exp(-differences.square().sum(-1) * self.stretch**2 * (1 + self.training))


def kernel_with_modes():
    case = static()
    prior = saa.GaussianPrior(case.model.prior.domain, ModalKernel())
    case.model = saa.InverseModel(case.A, case.data, prior, noise=0.02)
    return case


def identity_rows(size, count):
    return dense.identity(size)[:count].to_sparse()


EVERY_KIND = [
    *ALL,
    heavy_tails,
    heavy_tails_with_gaps,
    learned_smoothness,
    vecchia,
    ordered_groups,
]


def rule_out_direct_solvers(monkeypatch):
    """Make the planner treat a small problem as a large one, under `method="auto"`."""
    monkeypatch.setattr("torch_saa._planning.plan._break_even_steps", lambda *_: np.inf)
    unaffordable = "cholesky", np.inf, np.inf
    monkeypatch.setattr(
        "torch_saa._planning.posterior_work.cheapest_direct", lambda _: unaffordable
    )
