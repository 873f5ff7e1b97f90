"""Correlated noise: a white part plus a Matérn process in the data's own coordinates."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from .._domains.points import Points
from .._operators.composite import Sum
from .._operators.matrices import Dense
from .._operators.neighbors import Neighbors, Ordering
from .._operators.operator import Operator
from .._operators.vecchia import Graph, Vecchia
from .._operators.whitening import whitener
from .._priors.matern_kernel import Matern, SavedSmoothness
from .._support import inputs
from .._support.cache import Cache, version_of
from .._support.constraints import (
    mark_unstarted,
    needs_start,
    register_positive,
    set_positive,
    start_positive,
)
from .._support.modes import plain_modes
from .._support.signatures import ArrayLike
from .._support.tables import label_index
from .gaussian import GaussianNoise
from .noise import check_labels, check_rows, observed_rows

# Up to this many data the correlated part is an exact dense matrix. The value is untuned: its
# Cholesky factor then takes about 3e9 operations.
_MAX_DENSE = 2000
# Beyond that, these are the numbers of neighbours in Vecchia's approximation and in the sparse
# approximate inverse factor of R. They are untuned round choices.
_NEIGHBORS, _WHITENER_NEIGHBORS = 25, 15
# The untuned start value of the length scale, in typical spacings of the data.
_START_SPACINGS = 5
# Groups are placed this many extents apart, so that their correlation is zero at any length scale.
_APART = 1e15


class CorrelatedNoise(SavedSmoothness, GaussianNoise):
    """Noise with R = noise × diag(weights) + correlated_variance × a Matérn correlation.

    On one axis with `nu` = 1/2 the process is Markov, and R is exact at any size. Otherwise, beyond
    2,000 data, the correlated part is Vecchia's approximation with 25 neighbours.

    Args:
        coordinates: The (m,) or (m, dim) times, dates or positions of the data. Dates are converted
            to days.
        groups: Labels (m,), such as stations. Data with different labels are independent.
        nu: The smoothness of the correlated part.
        weights: The known relative variances (m,) of the white part, as for `GaussianNoise`.

    Raises:
        ValueError: If a coordinate is not finite, or the lengths differ, in the rows that have
            data.

    Example:
        >>> noise = saa.CorrelatedNoise([0, 1, 2, 0, 1, 2], groups=list("aaabbb"))
        >>> noise.correlated_lengthscale = 1.5
    """

    @plain_modes
    def __init__(
        self,
        coordinates: ArrayLike,
        *,
        groups: ArrayLike | None = None,
        nu: float = 0.5,
        weights: ArrayLike | Callable[[], Tensor] | None = None,
    ) -> None:
        super().__init__(weights=weights)
        self._coordinates = inputs.coordinates(coordinates, "coordinates", unchecked=True)
        self._groups = None if groups is None else label_index(groups, "groups")
        with torch.device("cpu"):
            self.covar_module = ScaleKernel(Matern(inputs.positive_number(nu, "nu"), 1, False))
        register_positive(self.covar_module, "raw_outputscale", ())
        mark_unstarted(self.covar_module.raw_outputscale)
        mark_unstarted(self.covar_module.base_kernel.raw_lengthscale)
        self._cache = Cache()

    @property
    def correlated_variance(self) -> Tensor:
        """A scalar, in squared units of the data. It is differentiable and can be set."""
        return self.covar_module.outputscale

    @correlated_variance.setter
    def correlated_variance(self, value: Any) -> None:
        set_positive(self.covar_module, "raw_outputscale", value, "correlated_variance")

    @property
    def correlated_lengthscale(self) -> Tensor:
        """A scalar, in the units of the coordinates. It is differentiable and can be set."""
        return self.covar_module.base_kernel.lengthscale[0, 0]

    @correlated_lengthscale.setter
    def correlated_lengthscale(self, value: Any) -> None:
        set_positive(
            self.covar_module.base_kernel, "raw_lengthscale", value, "correlated_lengthscale"
        )

    def hyperparameters(self) -> dict[str, Tensor]:
        own = {
            "correlated_variance": self.correlated_variance,
            "correlated_lengthscale": self.correlated_lengthscale,
        }
        return super().hyperparameters() | own

    def roles(self) -> dict[str, str]:
        return super().roles() | {
            "correlated_variance": "variance",
            "correlated_lengthscale": "length",
        }

    def check(self, observed: Tensor) -> None:
        super().check(observed)
        check_rows(self._coordinates, "coordinates", observed)
        if self._groups is not None:
            check_labels(self._groups, observed)

    def take_complex_data(self, count: int) -> None:
        super().take_complex_data(count)
        if len(self._coordinates) == count:
            # The errors of the real parts are independent of those of the imaginary parts.
            groups = (
                torch.zeros(count, device="cpu").long() if self._groups is None else self._groups
            )
            self._groups = torch.stack([2 * groups, 2 * groups + 1], dim=1).flatten()
            self._coordinates = self._coordinates.repeat_interleave(2, dim=0)

    def start(self, errors: Tensor, observed: Tensor, *, everything: bool = False) -> None:
        super().start(errors / 2**0.5, observed, everything=everything)
        kernel = self.covar_module
        if needs_start(kernel.raw_outputscale, everything):
            start_positive(kernel, "raw_outputscale", errors.square().mean() / 2)
        if needs_start(kernel.base_kernel.raw_lengthscale, everything):
            spacing = Points(self._geometry(observed).positions).resolution[0]
            extent = np.ptp(observed_rows(self._coordinates, observed.cpu()).numpy()) or 1.0
            start_positive(
                kernel.base_kernel, "raw_lengthscale", min(_START_SPACINGS * spacing, extent)
            )

    def covariance(self, observed: Tensor) -> Operator:
        white = self._variances(observed)
        on_host, graph, pattern = self._geometry(observed)
        positions = on_host.to(white.device)
        if graph is None or pattern is None:
            return Sum(
                white,
                Dense((self.correlated_variance * self._correlations(positions)).to(white.dtype)),
            )

        def entries(rows: Tensor, columns: Tensor) -> Tensor:
            left, right = torch.broadcast_tensors(positions[rows], positions[columns])
            correlations = self.covar_module.base_kernel.forward(left, right, diag=True)
            return (self.correlated_variance * correlations).to(white.dtype)

        leaves = tuple(x for x in self.covar_module.parameters() if x.requires_grad)
        correlated = Vecchia.of(graph, positions, self._between, leaves, white.scale)
        return _WhitePlusVecchia(white, correlated, kernel=entries, pattern=pattern)

    def notes(self, observed: Tensor) -> Iterator[str]:
        if self._geometry(observed).graph is not None and not self._is_markov():
            yield f"The correlated noise is approximate: Vecchia's, {_NEIGHBORS} neighbours."

    def _between(self, left: Tensor, right: Tensor) -> Tensor:
        return self.correlated_variance * self.covar_module.base_kernel.forward(left, right)

    def _correlations(self, positions: Tensor) -> Tensor:
        """The dense matrix (m, m). Without autograd it is kept, for as long as the length stays."""
        kernel = self.covar_module.base_kernel
        squares = self._cache.get(
            "squares", positions, lambda: (positions[:, None] - positions).square().sum(dim=2)
        )
        if torch.is_grad_enabled():
            return kernel.at_squares([squares])
        sources = positions, version_of(kernel)
        return self._cache.get("correlations", sources, lambda: kernel.at_squares([squares]))

    def _is_markov(self) -> bool:
        return self._coordinates.shape[1] == 1 and self.covar_module.base_kernel.nu == 0.5

    def _geometry(self, observed: Tensor) -> _Geometry:
        mask = observed.cpu()
        return self._cache.get(
            "geometry", (mask, self._is_markov()), lambda: self._build_geometry(mask)
        )

    def _build_geometry(self, observed: Tensor) -> _Geometry:
        places = observed_rows(self._coordinates, observed).numpy()
        on_a_line = places.shape[1] == 1
        if self._groups is not None:
            apart = _APART * (np.ptp(places) or 1)
            groups = observed_rows(self._groups, observed).numpy()
            places = np.column_stack([apart * groups, places])
        if len(places) <= _MAX_DENSE:
            return _Geometry(torch.from_numpy(places))
        count = 1 if self._is_markov() else _NEIGHBORS
        ordering = Ordering.of(places, groups=int(self._groups is not None), chain=on_a_line)
        graph = Graph.of(places, count, ordering, chain=on_a_line)
        rows = np.argsort(graph.rank.numpy(), kind="stable")
        if on_a_line:
            pattern = Neighbors.preceding(rows, _WHITENER_NEIGHBORS)
        else:
            pattern = Neighbors.nearest(places, rows, _WHITENER_NEIGHBORS)
        return _Geometry(torch.from_numpy(places), graph, pattern)


class _Geometry(NamedTuple):
    """The positions of the data, and the sparsity patterns if there are too many for a dense R.

    Attributes:
        positions: The (m, dim) coordinates, after an extra first axis if there are groups to
            separate.
        graph: The neighbours in Vecchia's approximation of the correlated part.
        pattern: The neighbours in the sparse approximate inverse Cholesky factor of R.
    """

    positions: Tensor
    graph: Graph | None = None
    pattern: Neighbors | None = None


class _WhitePlusVecchia(Sum):
    """The sum of white noise and Vecchia's approximation of the correlated part.

    Its `entries` are those of the exact kernel, which are cheap and are close enough to
    precondition.
    """

    def __init__(
        self,
        first: Operator,
        second: Operator,
        *,
        kernel: Callable[[Tensor, Tensor], Tensor],
        pattern: Neighbors,
    ) -> None:
        super().__init__(first, second, kernel=kernel, pattern=pattern)
        self._kernel, self.pattern = kernel, pattern

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.first.entries(rows, columns) + self._kernel(rows, columns)


@whitener.register
@torch.no_grad()
def _sparse_inverse_factor(noise: _WhitePlusVecchia) -> tuple[Operator, Tensor]:
    rows = noise.pattern.regress(
        lambda x: noise.entries(x.members[:, :, None], x.members[:, None, :]), noise.device
    )
    return noise.pattern.matrix(rows), -2 * rows[:, -1].log().sum()
