"""Surrogate problems: small dense ones, on which the scan looks for a model's start."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._linalg.factorizations import cholesky, semidefinite_root
from .._operators.matrices import Dense, Diagonal
from .._operators.structure import as_scipy, reads_rows, stored_sparse
from .._planning.plan import is_trivial
from .._preconditioners.adaptive import AdaptiveBasis
from .._preconditioners.bases import even_basis, projection_of
from .._preconditioners.cosine import Blur, blur_of, signal_spectrum
from .._preconditioners.locality import footprints
from .._preconditioners.projection import Projection, SeenColumns, forward_of
from .._solvers.cholesky import dense_signal
from .._support.arrays import fetched
from .._support.cache import Cache, version_of
from .._support.memory import cache_blocks
from .._support.random import generator, rademacher
from .._system.regression import Regression
from .._system.system import System

# The eigenvalues of a matrix of this order take a few hundredths of a second. A coarse basis has
# the second number of nodes.
_MAX_ORDER, _NODES = 700, 400
# A sample of the data has this many clusters, each of this many data, so that it shows both long
# and short distances. Together they may see at most the third number of unknowns.
_CLUSTERS, _CLUSTER_SIZE, _MAX_SEEN = 32, 16, 1500
# An image is represented by about this many cosines, which fix each variance to a few per cent.
_WAVES = 6000
# Where A costs this many times what Q does, a sample of its rows is worth products with Q alone.
_COSTLIER = 3
# At least this share of the noise that a coarse basis finds is taken to be real. The rest may be
# signal that it misses, but only if that is under the second number times the noise.
_LEAST_NOISE, _MOST_MISSED = 0.1, 3.0


class Spectrum(NamedTuple):
    """The eigendecomposition W A Q Aᵀ Wᵀ = V diag(`values`) Vᵀ, where W whitens the noise.

    Attributes:
        along: (k, 1 + p) diag(√values) Vᵀ W B, where B holds the data and the trends.
        form: (1 + p, 1 + p) (W B)ᵀ W B.
        logdet: The log-determinant of R.
    """

    values: np.ndarray
    along: np.ndarray
    form: np.ndarray
    logdet: float
    rows: int

    @classmethod
    def of(cls, values: Tensor, along: Tensor, form: Tensor, logdet: float, rows: int) -> Spectrum:
        arrays = fetched([values, along, form])
        return cls(arrays[0], arrays[1], arrays[2], logdet, rows)

    def variance_over_signal(self) -> float:
        """The data's sum of squares over the signal's expected one, both without the trends."""
        inverse, of_trends = np.linalg.pinv(self.form[1:, 1:], hermitian=True), self.along[:, 1:]
        squares = self.form[0, 0] - self.form[0, 1:] @ inverse @ self.form[0, 1:]
        signal = self.values.sum() - ((of_trends @ inverse) * of_trends).sum()
        return max(squares, 1e-300) / max(signal, 1e-12 * self.values.sum())


class Surrogate(ABC):
    """Its members follow the model's present θ, and must be called without autograd."""

    # Whether it is the problem itself, or lacks its fine scales, or sees the noise's correlation.
    is_whole = False
    is_coarse = False
    sees_noise = True

    @abstractmethod
    def spectrum(self) -> Spectrum: ...

    def real_noise(self) -> float:
        """The share of the noise that is not signal too fine for this surrogate."""
        return 1.0


def surrogate_for(
    system_of: Callable[[], System], *, is_oriented: bool = False
) -> Surrogate | None:
    """The problem itself if it is small; else a sample of its data; else a coarse basis.

    Cosines cannot tell a direction from its mirror image, so they do not serve if it `is_oriented`.
    """
    system = system_of()
    rhs = Regression(system.trends, system.data, system.damping).rhs.double()
    if len(rhs) <= _MAX_ORDER and is_trivial(system):
        rows = torch.arange(len(rhs), device=rhs.device)
        return _Rows(system, rhs, rows, lambda: dense_signal(system_of()), is_whole=True)
    if not is_oriented and (blur := blur_of(system)):
        return _Waves(system, rhs, blur)
    if sample := _local_sample(system):
        rows, seen = sample
        matrix = seen.operator.to_dense()
        return _Rows(system, rhs, rows, lambda: matrix @ seen.core(system).double() @ matrix.T)
    if SeenColumns.suits(system) and SeenColumns.count(system) <= _MAX_ORDER:
        seen = SeenColumns.of(system)
        if len(system.fields) == 1 and system.fields[0].placement is None:
            # The kernel on these few is far cheaper than all of Q.
            places = system.fields[0].locations().to(rhs.device)[seen.nodes[0]]
            seen = Projection(seen.operator, [places])
        return _Columns(system_of, rhs, seen, is_coarse=False)
    if not system.fields:
        return None
    if reads_rows(system.forward) and system.forward.cost > _COSTLIER * system.covariance.cost:
        rows = torch.from_numpy(_clusters(footprints(system).centres, _CLUSTERS // 4))
        return _Rows(system, rhs, rows.to(rhs.device), _signal_among(system_of, rows))
    nodes = min(_NODES, 4 * len(rhs))
    if stored_sparse(forward_of(system)) is None:
        nodes = min(nodes, 2**25 // len(rhs) + 1)
    basis = AdaptiveBasis(even_basis(system.fields[0], nodes).nodes)
    return _Columns(system_of, rhs, projection_of(basis, system), is_coarse=True)


class _Rows(Surrogate):
    """Some `rows` of the data, with their `signal` covariance."""

    def __init__(
        self,
        system: System,
        rhs: Tensor,
        rows: Tensor,
        signal: Callable[[], Tensor],
        is_whole: bool = False,
    ) -> None:
        self._system = system
        self._rhs = rhs[rows]
        self._rows = rows
        self._signal = signal
        self._cache = Cache()
        self.is_whole = is_whole

    def spectrum(self) -> Spectrum:
        root = self._cache.get("root", version_of(self._system.noise_model), self._noise_root)

        def whitened(columns: Tensor) -> Tensor:
            if isinstance(self._system.noise, Diagonal):
                return columns / root.diagonal()[:, None]
            return torch.linalg.solve_triangular(root, columns, upper=False)

        values, vectors = torch.linalg.eigh(whitened(whitened(self._signal().double()).T))
        values, rhs = values.clamp_min(0), whitened(self._rhs)
        along = values.sqrt()[:, None] * (vectors.T @ rhs)
        logdet = 2 * root.diagonal().log().sum().item()
        return Spectrum.of(values, along, rhs.T @ rhs, logdet, len(rhs))

    def _noise_root(self) -> Tensor:
        noise = self._system.present_noise()
        return cholesky(noise.entries(self._rows[:, None], self._rows).double())


class _Columns(Surrogate):
    """All the data, through the columns of a `projection`, and with independent noise."""

    sees_noise = False

    def __init__(
        self,
        system_of: Callable[[], System],
        rhs: Tensor,
        projection: Projection,
        *,
        is_coarse: bool,
    ) -> None:
        self._system_of = system_of
        self._system = system_of()
        self._projection = projection
        self.is_coarse = is_coarse
        self._variances = self._system.noise.diagonal().double()
        precisions = 1 / self._variances[:, None]
        self._gram = projection.gram(Diagonal(self._variances.rsqrt(), order=len(rhs)))
        self._pulled = projection.operator.t_times(precisions * rhs)
        self._form = rhs.T @ (precisions * rhs)

    def spectrum(self) -> Spectrum:
        root, level = self._root(), self._noise_level()
        values, vectors = torch.linalg.eigh(root.T @ self._gram @ root / level)
        along = (root @ vectors).T @ self._pulled / level
        logdet = (level * self._variances).log().sum().item()
        rows = len(self._variances)
        return Spectrum.of(values.clamp_min(0), along, self._form / level, logdet, rows)

    def real_noise(self) -> float:
        if not self.is_coarse:
            return 1.0
        system, basis = self._system_of(), self._projection.operator
        root, deviations = self._root(), (self._noise_level() * self._variances[:, None]).sqrt()
        capacitance = root.T @ self._gram @ root / self._noise_level()
        capacitance.diagonal().add_(1)
        # White noise less what the basis explains of it sees only what the basis misses.
        probe = rademacher(generator(0), len(deviations), 1, deviations) / deviations
        explained = root @ torch.linalg.solve(capacitance, root.T @ basis.t_times(probe))
        probe -= basis.times(explained) / deviations**2
        signal = (probe * system.signal.times(probe.to(system.data))).sum()
        resolved = (root.T @ basis.t_times(probe)).square().sum()
        missed = ((signal - resolved) / (probe * deviations).square().sum()).item()
        # Far more than the noise could hide shows a wrong variance, and says nothing of the noise.
        return min(max(1 - missed, _LEAST_NOISE), 1) if missed < _MOST_MISSED else 1.0

    def _root(self) -> Tensor:
        system = self._system_of() if isinstance(self._projection, SeenColumns) else self._system
        return semidefinite_root(self._projection.core(system))

    def _noise_level(self) -> Tensor:
        noise = self._system.present_noise()
        return (noise.diagonal() / self._variances).mean()


class _Waves(Surrogate):
    """Some of the cosine coefficients of an image, which are nearly independent."""

    def __init__(self, system: System, rhs: Tensor, blur: Blur) -> None:
        self._system = system
        self._blur = blur
        # As many from each octave, so that every scale counts.
        radii = np.linalg.norm(np.indices(blur.shape).reshape(len(blur.shape), -1), axis=0)
        chances = 1 / (1 + radii) ** (len(blur.shape) / 2)
        is_chosen = generator(0).random(len(radii)) < _WAVES * chances / chances.sum()
        self._chosen = torch.from_numpy(np.flatnonzero(is_chosen)).to(rhs.device)
        self._rhs = blur.transform.times(rhs)[self._chosen]

    def spectrum(self) -> Spectrum:
        noise = self._system.present_noise()
        level = (noise.diagonal() / self._blur.gains**2).median()
        values = signal_spectrum(self._system, self._blur)[self._chosen] / level
        rhs = self._rhs / level.sqrt()
        logdet = len(rhs) * level.log().item()
        return Spectrum.of(values, values.sqrt()[:, None] * rhs, rhs.T @ rhs, logdet, len(rhs))


def _clusters(centres: np.ndarray, count: int) -> np.ndarray:
    """The indices of `count` clusters among `centres` (m, dim)."""
    seeds = centres[generator(0).choice(len(centres), count)]
    tree = KDTree(centres, balanced_tree=False, compact_nodes=False)
    return np.unique(tree.query(seeds, k=min(_CLUSTER_SIZE, len(centres)))[1])


def _signal_among(system_of: Callable[[], System], rows: Tensor) -> Callable[[], Tensor]:
    """A Q Aᵀ on those `rows`, at a product with Q for each and none with A."""
    forward = system_of().forward
    units = forward.zeros(forward.shape[0], len(rows)).scatter_(0, rows[None].to(forward.device), 1)
    pulled = forward.in_single().t_times(units.float())
    pulled /= (unit := pulled.abs().max().item() or 1.0)

    def signal() -> Tensor:
        covariance = system_of().covariance
        pushed, total = covariance.in_single().times(pulled), forward.zeros(len(rows), len(rows))
        for cut in cache_blocks(len(pulled), len(rows), pulled.device):
            total.addmm_(pulled[cut].to(total).T, pushed[cut].to(total))
        return (total + total.T) * (unit**2 / 2)

    return signal


def _local_sample(system: System) -> tuple[Tensor, Projection] | None:
    """Clusters of data that each see a few unknowns, and A on those. They show every scale."""
    matrices = [as_scipy(forward_of(system, index)) for index in range(len(system.fields))]
    if not matrices or any(x is None for x in matrices):
        return None
    main: scipy.sparse.csr_array = matrices[0]
    (filled,) = np.nonzero(np.diff(main.indptr))
    if not 0 < main.nnz <= _CLUSTER_SIZE * len(filled):
        return None
    rows = filled
    if len(filled) > _MAX_ORDER:
        centres = system.fields[0].positions_in_cells().numpy()[main.indices[main.indptr[filled]]]
        rows = filled[_clusters(centres, _CLUSTERS)]
    parts = [x[rows] for x in matrices if x is not None]
    seen = [np.unique(x.indices) for x in parts]
    if sum(map(len, seen)) > _MAX_SEEN:
        return None
    device = system.data.device
    matrix = np.hstack([x[:, used].toarray() for x, used in zip(parts, seen, strict=True)])
    pairs = zip(system.fields, map(torch.from_numpy, seen), strict=True)
    nodes = [x.locations()[used].to(device) for x, used in pairs]
    operator = Dense(torch.from_numpy(matrix).to(device, torch.float64))
    return torch.from_numpy(rows).to(device), Projection(operator, nodes)
