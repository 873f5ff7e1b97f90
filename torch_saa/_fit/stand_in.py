"""Small dense problems that stand in for a model, while its start is looked for."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._inference.model import InverseModel
from .._linalg.cholesky import cholesky, semidefinite_root
from .._operators.matrices import Dense, Diagonal
from .._operators.structure import as_scipy
from .._preconditioners.bases import QuantileBasis, even_basis, projection_of
from .._preconditioners.projection import Projection, SeenColumns, forward_of
from .._solvers.choice import is_trivial
from .._solvers.cholesky import dense_signal
from .._support.cache import Cache, version_of
from .._support.random import generator, rademacher
from .._system.regression import Regression
from .._system.system import System, noise_covariance

# The order of a matrix whose eigenvalues take a few hundredths of a second, and of a coarse basis.
_MAX_ORDER, _NODES = 700, 400
# A sample of the data is so many clusters of so many, which see no more than so many unknowns.
_CLUSTERS, _CLUSTER_SIZE, _MAX_SEEN = 32, 16, 1500
# The least share of a coarse basis's noise that is taken to be real.
_LEAST_NOISE = 0.1
# Missed signal, in multiples of that noise, that is still believed.
_MOST_MISSED = 3.0


class Spectrum(NamedTuple):
    """Of W A Q Aᵀ Wᵀ = V diag(`values`) Vᵀ, where W whitens the noise.

    Attributes:
        along: (k, 1 + p) diag(√values) Vᵀ W B, where B holds the data and the trends.
        form: (1 + p, 1 + p) (W B)ᵀ W B.
        logdet: Of R.
    """

    values: np.ndarray
    along: np.ndarray
    form: np.ndarray
    logdet: float
    rows: int

    @classmethod
    def of(
        cls, values: Tensor, along: Tensor, form: Tensor, logdet: float, rows: int
    ) -> "Spectrum":
        return cls(values.cpu().numpy(), along.cpu().numpy(), form.cpu().numpy(), logdet, rows)


class StandIn(ABC):
    """Its members follow the model's present θ, and must be called without autograd."""

    # Whether it is the problem itself, or lacks its fine scales, or sees the noise's correlation.
    is_whole = False
    is_coarse = False
    sees_noise = True

    @abstractmethod
    def spectrum(self) -> Spectrum: ...

    def real_noise(self) -> float:
        """The share of the noise that is not signal too fine for this stand-in."""
        return 1.0


def stand_in_for(model: InverseModel) -> StandIn | None:
    """The problem itself if it is small; else a sample of local data; else a coarse basis."""
    system = model.system()
    rhs = Regression(system.trends, system.data).rhs.double()
    if len(rhs) <= _MAX_ORDER and is_trivial(system):
        rows = torch.arange(len(rhs), device=rhs.device)
        return _Rows(system, rhs, rows, lambda: dense_signal(model.system()), is_whole=True)
    if sample := _local_sample(system):
        rows, seen = sample
        matrix = seen.operator.to_dense()
        return _Rows(system, rhs, rows, lambda: matrix @ seen.core(system).double() @ matrix.T)
    if SeenColumns.suits(system) and SeenColumns.count(system) <= _MAX_ORDER:
        return _Columns(model, rhs, SeenColumns.of(system))
    if not system.fields:
        return None
    nodes = min(_NODES, 4 * len(rhs))
    if as_scipy(forward_of(system)) is None:
        nodes = min(nodes, 2**25 // len(rhs) + 1)
    basis = QuantileBasis(even_basis(system.fields[0], nodes).nodes)
    return _Columns(model, rhs, projection_of(basis, system))


class _Rows(StandIn):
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
            return torch.linalg.solve_triangular(root, columns, upper=False)

        values, vectors = torch.linalg.eigh(whitened(whitened(self._signal().double()).T))
        values, rhs = values.clamp_min(0), whitened(self._rhs)
        along = values.sqrt()[:, None] * (vectors.T @ rhs)
        logdet = 2 * root.diagonal().log().sum().item()
        return Spectrum.of(values, along, rhs.T @ rhs, logdet, len(rhs))

    def _noise_root(self) -> Tensor:
        noise = noise_covariance(self._system.noise_model, self._system.observed)
        return cholesky(noise.entries(self._rows[:, None], self._rows).double())


class _Columns(StandIn):
    """All the data, through the columns of a `projection`, and with independent noise."""

    sees_noise = False

    def __init__(self, model: InverseModel, rhs: Tensor, projection: Projection) -> None:
        self._model = model
        self._system = model.system()
        self._projection = projection
        self.is_coarse = not isinstance(projection, SeenColumns)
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
        system, basis = self._model.system(), self._projection.operator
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
        system = self._system if self.is_coarse else self._model.system()
        return semidefinite_root(self._projection.core(system))

    def _noise_level(self) -> Tensor:
        noise = noise_covariance(self._system.noise_model, self._system.observed)
        return (noise.diagonal() / self._variances).mean()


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
        seeds = centres[generator(0).choice(len(centres), _CLUSTERS, replace=False)]
        tree = KDTree(centres, balanced_tree=False, compact_nodes=False)
        rows = filled[np.unique(tree.query(seeds, k=_CLUSTER_SIZE)[1])]
    parts = [x[rows] for x in matrices if x is not None]
    seen = [np.unique(x.indices) for x in parts]
    if sum(map(len, seen)) > _MAX_SEEN:
        return None
    device = system.data.device
    matrix = np.hstack([x[:, used].toarray() for x, used in zip(parts, seen, strict=True)])
    nodes = [x.locations()[used].to(device) for x, used in zip(system.fields, seen, strict=True)]
    operator = Dense(torch.from_numpy(matrix).to(device, torch.float64))
    return torch.from_numpy(rows).to(device), Projection(operator, nodes)
