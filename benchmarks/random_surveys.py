"""Random surveys: each seed draws a layout, a domain, an A, a truth, a noise, units and gaps.

Every part is made in the unit square, and put into the survey's own units at the end.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.special
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import torch_saa as saa

LAYOUTS = ("even", "clustered", "tracks", "wells", "stray", "distant", "series")
DOMAINS = ("points", "points", "grid", "masked", "sphere points", "sphere grid", "frames", "blocks")
OPERATORS = ("points", "points", "rays", "blur", "potential", "averages", "differences")
TRUTHS = ("prior", "prior", "prior", "any nu", "blocky", "two scales", "trend", "none")
NOISES = ("white", "white", "white", "weights", "groups", "known", "fixed", "correlated", "student")
NEW_PLACES, FRAMES, STATIONS = 30, 4, 5
# Beyond so many places, a field comes from random waves and not from a factor.
MOST_FACTORED = 1500
# Along a ray.
MOST_STEPS = 64


def matern(distances, nu):
    x = np.sqrt(2 * nu) * distances
    if nu in (0.5, 1.5, 2.5):
        return {0.5: 1, 1.5: 1 + x, 2.5: 1 + x + x * x / 3}[nu] * np.exp(-x)
    x = x.clip(1e-12, 600)
    return 2 ** (1 - nu) / scipy.special.gamma(nu) * x**nu * scipy.special.kv(nu, x)


def random_field(rng, positions, length, nu, count=1):
    """(n, count) of unit variance."""
    if len(positions) <= MOST_FACTORED:
        kernel = matern(cdist(positions, positions) / length, nu)
        root = np.linalg.cholesky(kernel + 1e-9 * np.eye(len(kernel)))
        return root @ rng.normal(size=(len(root), count))
    total = np.zeros((len(positions), count))
    for _ in range(10):
        tails = np.sqrt(rng.chisquare(2 * nu, 100) / (2 * nu))
        waves = rng.normal(size=(positions.shape[1], 100)) / tails / length
        phases = (positions - positions[0]) @ waves + rng.uniform(0, 2 * np.pi, 100)
        total += np.cos(phases.astype(np.float32)) @ rng.normal(size=(100, count))
    return total / np.sqrt(500)


def sites_of(rng, layout, count, far):
    """(count, 2). Outlying ones are `far` away."""
    sites = rng.uniform(size=(count, 2))
    which = rng.integers(rng.integers(3, 9), size=count)
    if layout == "clustered":
        sites = rng.uniform(0.1, 0.9, (9, 2))[which] + 0.04 * rng.normal(size=(count, 2))
    if layout == "tracks":
        first, last = rng.uniform(size=(2, 9, 2))[:, which]
        sites = first + sites[:, :1] * (last - first)
    if layout == "wells":
        sites[:, 0] = rng.uniform(size=9)[which]
    if layout == "series":
        sites[:, 0] = np.cumsum(rng.exponential(size=count) ** 2)
        sites = sites / sites[-1, 0] * [1, 0] + [0, 0.5]
    sites = sites.clip(0.001, 0.999)
    if layout == "stray":
        sites[-rng.integers(1, 3) :] += far
    if layout == "distant":
        sites[which % 2 == 0, 0] += far
    return sites


def rows_of(columns, weights, width):
    pointers = np.arange(len(columns) + 1) * columns.shape[1]
    entries = (np.broadcast_to(weights, columns.shape).ravel(), columns.ravel(), pointers)
    return scipy.sparse.csr_array(entries, shape=(len(columns), width), dtype=float)


def operator_of(rng, kind, sites, cells):
    """A, from data at `sites` (m, 2) to unknowns at `cells` (n, 2)."""
    tree, width = KDTree(cells), len(cells)
    if kind == "potential" and len(sites) * width <= 2e7:
        height = rng.uniform(0.02, 0.1)
        return height / (cdist(sites, cells) ** 2 + height**2) ** 1.5 / width
    if kind in ("rays", "potential"):
        steps = np.linspace(0, 1, min(int(width**0.5) + 4, MOST_STEPS))[:, None]
        along = sites[:, None] + steps * (rng.permutation(sites) - sites)[:, None]
        # From far away, the nearest of many cells on a line takes long to find.
        reach = 2 / width**0.5 if width > MOST_FACTORED else np.inf
        nearest = tree.query(along, distance_upper_bound=reach)[1]
        return rows_of(nearest % width, (nearest < width) / len(steps), width)
    distances, nearest = tree.query(sites, k=rng.integers(4, 13))
    if kind == "blur":
        weights = np.exp(-3 * (distances / distances[:, -1:].clip(1e-12)) ** 2)
        return rows_of(nearest, weights / weights.sum(axis=1, keepdims=True), width)
    if kind == "averages":
        return rows_of(nearest, 1 / nearest.shape[1], width)
    if kind == "differences":
        return rows_of(nearest[:, [0, -1]], np.array([1, -1]), width)
    return rows_of(nearest[:, :1], 1, width)


@dataclass
class Place:
    """How the unit square lies in the user's coordinates."""

    on_sphere: bool
    origin: np.ndarray
    size: float

    def __call__(self, unit):
        return self.origin + self.size * unit

    def positions(self, unit):
        """Whose distances the kernel measures."""
        if not self.on_sphere:
            return self(unit)
        north, east = np.radians(self(unit)).T
        ring = np.cos(north)
        return 6371 * np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])

    @property
    def length(self):
        return self.size * (111.0 if self.on_sphere else 1)


class Survey:
    """With about `rows` data and `cells` unknowns. `fixed` overrides what is drawn."""

    def __init__(self, seed, rows=None, cells=None, **fixed):
        self.rng = rng = np.random.default_rng(seed)
        options = (LAYOUTS, DOMAINS, OPERATORS, TRUTHS, NOISES)
        names = ("layout", "domain", "operator", "truth", "noise")
        self.kinds = {name: str(rng.choice(x)) for name, x in zip(names, options, strict=True)}
        self.kinds |= fixed
        self.nu = float(rng.choice([0.5, 1.5, 2.5], p=[0.4, 0.4, 0.2]))
        self.frames = FRAMES if self.kinds["domain"] == "frames" else 1
        self.has_drift = self.kinds.get("drift", rng.random() < 0.2)
        self._lay_out((rows or rng.integers(60, 180)) // self.frames, cells or 200)
        self._draw_truth()
        self._observe()

    def __str__(self):
        words = ", ".join(map(str, self.kinds.values()))
        return f"{words}; nu {self.nu}; {self.A.shape}; noise {self.noise_ratio:.1g}"

    def model(self, known=False):
        """With default options, or at the θ that the survey was drawn with."""
        theta = {"variance": self.unit**2, "lengthscale": self.length} if known else {}
        mean = saa.DriftMean(self.covariates(self.cells)) if self.has_drift else "constant"
        prior = saa.MaternPrior(self.domain, self.nu, mean=mean, **theta)
        A = self.frame_operator
        if self.frames > 1:
            time = saa.MaternPrior(np.arange(FRAMES), 0.5, lengthscale=3 if known else None)
            prior, A = saa.KroneckerPrior(time, prior), saa.per_frame(A, FRAMES)
        if self.frames == 1 and not scipy.sparse.issparse(A):
            A = np.where(np.isnan(self.data)[:, None], self.fill, A)
        if self.kinds["domain"] == "blocks":
            offsets = saa.IndependentPrior(STATIONS, variance=self.unit**2 if known else None)
            prior, A = saa.BlockPrior(field=prior, stations=offsets), self.A
        noise = self.deviation**2 if known else None
        options = {"likelihood": self._likelihood(known), "noise": noise, "drop_missing": True}
        return saa.InverseModel(A, self.data, prior, **options)

    def covariates(self, unit):
        return np.column_stack([np.ones(len(unit)), self.place(unit)[:, 0]][: 1 + self.has_drift])

    def _lay_out(self, rows, cells):
        rng, kind = self.rng, self.kinds["domain"]
        is_grid = "grid" in kind or kind == "masked"
        size = 10 ** rng.uniform(-2, 5)
        self.place = Place(False, size * rng.choice([0, 1e3]) * np.ones(2), size)
        far = 0 if is_grid else 10 ** rng.uniform(1, 3.5)
        if "sphere" in kind:
            span = rng.uniform(5, 40) / max(far, 1)
            self.place = Place(True, rng.uniform((-60, -180), (20, 180)), span)
        sites = sites_of(rng, self.kinds["layout"], rows, far)
        self.new = rng.permutation(sites)[:NEW_PLACES] + 0.02 * rng.normal(size=(1, 2))
        if is_grid:
            shape = (side := int(cells**0.5), side + 1)
            mask = rng.random(shape) < 0.85 if kind == "masked" else None
            grid = saa.SphereGrid if "sphere" in kind else saa.Grid
            self.domain = grid(shape, self.place(np.array([[0, 0], [1, 1]])).T, mask=mask)
            self.cells = (self.domain.points.numpy() - self.place.origin) / self.place.size
            near = rng.permutation(self.cells)[:NEW_PLACES]
            self.new = near + rng.uniform(-0.45, 0.45, near.shape) / shape
        else:
            self.cells, places = sites, self.place(sites)
            self.domain = saa.SpherePoints(*places.T) if "sphere" in kind else places
        self.A = self.frame_operator = operator_of(rng, self.kinds["operator"], sites, self.cells)
        if self.frames > 1:
            frames = [scipy.sparse.csr_array(self.A)] * FRAMES
            self.A = scipy.sparse.block_diag(frames, format="csr")
        if kind == "blocks":
            stations = rows_of(rng.integers(STATIONS, size=(rows, 1)), 0.2, STATIONS)
            self.A = scipy.sparse.hstack([scipy.sparse.csr_array(self.A), stations], format="csr")

    def _draw_truth(self):
        rng, kind = self.rng, self.kinds["truth"]
        self.unit = 10 ** rng.uniform(-6, 6)
        self.length = self.place.length * 10 ** rng.uniform(-1.3, -0.2)
        both = np.concatenate([self.cells, self.new])
        positions = self.place.positions(both)
        nu = 10 ** rng.uniform(-0.6, 0.6) if kind == "any nu" else self.nu
        field = random_field(rng, positions, self.length, nu, self.frames)
        if kind == "two scales":
            field += 0.4 * random_field(rng, positions, self.length / 10, nu, self.frames)
        field = np.sign(field) if kind == "blocky" else field * (kind != "none")
        if kind == "trend" or self.has_drift:
            field += 5 * both[:, :1] / max(np.ptp(both[:, 0]), 1)
        lags = abs(np.subtract.outer(*[np.arange(self.frames)] * 2))
        field = np.linalg.cholesky(np.exp(-lags / 3)) @ field.T
        field = self.unit * (field + rng.choice([0, 0, 10, 1e4]))
        self.truth = field[:, : len(self.cells)].ravel()
        self.truth_at_new = field[:, len(self.cells) :].ravel()
        self.unknowns = self.truth
        if self.kinds["domain"] == "blocks":
            self.unknowns = np.append(self.truth, self.unit * rng.normal(size=STATIONS))

    def _observe(self):
        rng, kind, rows = self.rng, self.kinds["noise"], self.A.shape[0]
        self.noise_ratio = 10 ** rng.uniform(-2.5, 0.3)
        signal = self.unit * np.std(self.A @ np.tile(self._some_field(), self.frames))
        is_direct = self.kinds["operator"] == "points" and len(self.cells) * self.frames == rows
        # With no noise, F has a least value only if no datum repeats others.
        if is_direct and kind == "white" and self.kinds["truth"] != "none" and rng.random() < 0.4:
            self.noise_ratio = 0.0 if self.nu == 0.5 else 1e-3
        self.deviation = max(self.noise_ratio, 1e-6) * signal
        self.weights = rng.lognormal(size=rows) ** (kind in ("weights", "known"))
        self.groups = rng.integers(3, size=rows) * (kind == "groups")
        errors = rng.standard_t(3, rows) if kind == "student" else rng.normal(size=rows)
        if kind == "known":
            errors = self.moving_average(rows) @ errors
        if kind == "correlated":
            errors += random_field(rng, np.arange(rows)[:, None], 4.0, 0.5)[:, 0]
        errors *= np.sqrt(self.weights) * (1 + self.groups * (self.kinds["truth"] != "prior"))
        self.data = self.A @ self.unknowns + self.noise_ratio * signal * errors
        self.data[rng.random(rows) < rng.choice([0, 0, 0.1, 0.3])] = np.nan
        # Tables hold anything where there is no datum.
        self.fill = rng.choice([np.nan, -9999, 0, np.inf])

    def _some_field(self):
        positions = self.place.positions(self.cells)
        field = random_field(self.rng, positions, self.length, self.nu)[:, 0]
        return np.pad(field, (0, self.A.shape[1] // self.frames - len(field)))

    @staticmethod
    def moving_average(rows):
        return scipy.sparse.eye_array(rows) + 0.5 * scipy.sparse.eye_array(rows, k=-1)

    def _likelihood(self, known):
        kind, rows = self.kinds["noise"], len(self.data)
        weights = np.where(np.isnan(self.data), self.fill, self.weights)
        if kind == "correlated":
            noise = saa.CorrelatedNoise(np.where(np.isnan(self.data), self.fill, np.arange(rows)))
            if known:
                noise.correlated_variance, noise.correlated_lengthscale = self.deviation**2, 4
            return noise
        if kind == "known":
            root = self.moving_average(rows)
            return saa.GaussianNoise(covariance=root @ root.T, weights=weights)
        if kind == "student":
            return saa.StudentNoise(3 if known else None)
        options = {
            "weights": {"weights": weights},
            "groups": {"groups": self.groups},
            "fixed": {"variance": self.deviation**2, "fixed": True},
        }
        return saa.GaussianNoise(**options.get(kind, {}))


LINKS = {
    "exp": ("exp", np.exp),
    "softplus": ("softplus", lambda u: np.logaddexp(0, u)),
    "bounds": ((0, 1), scipy.special.expit),
}
LINKED_OPERATORS = ("points", "rays", "blur", "potential", "averages", "weak level")
LINKED_NOISES = ("white", "white", "white", "poisson", "poisson", "overdispersed", "binomial")


class LinkedSurvey:
    """A positive or bounded field on about 100 cells, drawn from the model that is fitted to it."""

    def __init__(self, seed, side=10, **fixed):
        self.rng = rng = np.random.default_rng(seed)
        options = {
            "layout": ("even", "even", "clustered", "tracks"),
            "operator": LINKED_OPERATORS,
            "link": ("exp", "exp", "exp", "softplus", "bounds"),
            "noise": LINKED_NOISES,
        }
        kinds = {name: str(rng.choice(x)) for name, x in options.items()}
        if kinds["noise"] == "binomial":
            kinds["link"] = "bounds"
        if kinds["operator"] == "weak level":
            # Differences may be negative, which counts cannot be.
            kinds["noise"] = "white"
        self.kinds = kinds | fixed
        self.nu, self.grid = float(rng.choice([0.5, 1.5, 1.5, 2.5])), saa.Grid((side, side))
        cells, self.deviation = self.grid.points.numpy(), rng.uniform(0.3, 1.3)
        field = random_field(rng, cells, 10 ** rng.uniform(-0.9, -0.3), self.nu)[:, 0]
        self.link, function = LINKS[self.kinds["link"]]
        self.truth = function(self.deviation * field + rng.normal())
        self._observe(cells, sites_of(rng, self.kinds["layout"], rng.integers(60, 200), 0))

    def __str__(self):
        words = ", ".join(self.kinds.values())
        return f"{words}; nu {self.nu}; sd {self.deviation:.1f}; level {self.level:.1g}"

    def model(self):
        likelihood = {
            "poisson": saa.PoissonNoise,
            "overdispersed": saa.NegativeBinomialNoise,
            "binomial": lambda: saa.BinomialNoise(self.trials),
        }.get(self.kinds["noise"], saa.GaussianNoise)()
        prior = saa.MaternPrior(self.grid, self.nu)
        return saa.InverseModel(self.A, self.data, prior, likelihood=likelihood, link=self.link)

    def _observe(self, cells, sites):
        """`level` is the noise over the signal, or the mean count."""
        rng, kind, is_weak = self.rng, self.kinds["noise"], self.kinds["operator"] == "weak level"
        A = operator_of(rng, "differences" if is_weak else self.kinds["operator"], sites, cells)
        A = scipy.sparse.csr_array(A).toarray()
        if is_weak:
            A[:2] = np.eye(len(cells))[rng.integers(len(cells), size=2)]
        else:
            A /= A.sum(axis=1, keepdims=True)
        signal = A @ self.truth
        if kind == "white":
            self.level = 10 ** rng.uniform(-1.7, -0.2)
            self.data = signal + self.level * signal.std() * rng.normal(size=len(A))
        elif kind == "binomial":
            self.trials = self.level = int(10 ** rng.uniform(0, 2))
            self.data = rng.binomial(self.trials, signal.clip(0, 1))
        else:
            self.level = 10 ** rng.uniform(-0.5, 2)
            A = A * self.level / signal.mean()
            shape = rng.uniform(2, 10) if kind == "overdispersed" else 1e12
            self.data = rng.poisson(A @ self.truth * rng.gamma(shape, 1 / shape, len(A)))
        self.A = A
