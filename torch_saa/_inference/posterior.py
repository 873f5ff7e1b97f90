"""The distribution of the unknowns given the data, or of linear functionals of them."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._operators.base import Operator
from .._operators.composite import Product
from .._operators.forward import as_operator
from .._operators.function import FunctionOperator
from .._solvers.system import System
from .._support.inputs import real_array
from .._support.modes import plain_modes
from .._support.random import draw_count, generator
from .conditioning import Conditioning, PosteriorOptions
from .variance import variance_of

State = Callable[[], Mapping[str, Tensor]]


class Tracker:
    """Hands out a `Conditioning`, rebuilt whenever any tensor behind the system has changed."""

    def __init__(
        self, system: Callable[[], System], state: State, options: PosteriorOptions
    ) -> None:
        self.system, self._state, self.options = system, state, options
        self._seen: list[Tensor] = []
        self._conditioning: Conditioning | None = None

    def current(self) -> Conditioning:
        system = self.system()
        state = self._tensors(system)
        unchanged = len(state) == len(self._seen) and all(map(_identical, state, self._seen))
        if self._conditioning is None or not unchanged:
            self._conditioning = Conditioning(system, self.options)
            self._seen = [tensor.clone() for tensor in state]
        return self._conditioning

    def _tensors(self, system: System) -> list[Tensor]:
        # By value: optimisers that write through `.data` leave no other trace.
        tensors = itertools.chain(
            (x for x in self._state().values() if x.is_floating_point()),
            (trend.design for trend in system.prior.trends()),
            (x for x in system.forward.with_gradients().representation() if x.requires_grad),
            (system.data, system.observed, system.noise.diagonal()),
        )
        return [_entries(x.detach()) for x in tensors]


def _entries(tensor: Tensor) -> Tensor:
    return tensor if tensor.layout == torch.strided else tensor.to_sparse_coo().coalesce().values()


def _identical(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)


class Posterior:
    """A Gaussian over p quantities: the n unknowns, or functionals from `predict`.

    It is a view of its model. Each value is computed on first use, for the model's θ at that
    moment, and again after θ has changed. Values are in the unknowns' units and carry no gradient.
    """

    def __init__(self, tracker: Tracker, functionals: Operator | None = None) -> None:
        self._tracker, self._functionals = tracker, functionals
        self._variances: tuple[Conditioning, Tensor, Tensor] | None = None

    @property
    @plain_modes
    @torch.no_grad()
    def mean(self) -> Tensor:
        """(p,) the reconstruction."""
        conditioning, functionals = self._current()
        return functionals.times(conditioning.mean[:, None])[:, 0].clone()

    @property
    def variance(self) -> Tensor:
        """(p,) exact where that is affordable, and otherwise estimated: see `variance_error`."""
        return self._variance_and_error()[0]

    @property
    def variance_error(self) -> Tensor:
        """(p,) the Monte Carlo standard error of `variance`; zero where that is exact."""
        return self._variance_and_error()[1]

    @property
    def stddev(self) -> Tensor:
        """(p,) the square root of `variance`."""
        return self.variance.sqrt()

    @property
    @plain_modes
    @torch.no_grad()
    def covariance(self) -> LinearOperator:
        """(p, p), where each column of a product costs one solve."""
        _, functionals = self._current()
        shape = (functionals.shape[0],) * 2
        operator = FunctionOperator(self._times, self._times, shape, batched=True)
        return operator.to(functionals.device, functionals.dtype)

    @property
    @plain_modes
    @torch.no_grad()
    def converged(self) -> bool:
        """Whether the mean, and every other solve so far, reached its tolerance."""
        conditioning, _ = self._current()
        _ = conditioning.mean
        return conditioning.converged

    @plain_modes
    @torch.no_grad()
    def sample(self, count: int = 1, *, seed: int | None = None) -> Tensor:
        """(count, p) draws. The same `seed` gives the same draws."""
        count, rng = draw_count(count, self._tracker.system().prior.size, "count"), generator(seed)
        conditioning, functionals = self._current()
        return functionals.times(conditioning.mean[:, None] + conditioning.deviations(rng, count)).T

    def predict(self, L: Any) -> "Posterior":
        """The posterior of L s, without noise: a regional total, say, or rays that were held out.

        `L` is (q, p) in any form that A may take, or one (p,) vector of weights.
        """
        is_vector = len(L.shape) == 1 if hasattr(L, "shape") else real_array(L, "L").ndim == 1
        operator = as_operator(real_array(L, "L")[None] if is_vector else L, "L")
        inner, width = self._functionals, self._size()
        if operator.shape[1] != width:
            raise ValueError(f"L must have {width} columns, but has shape {tuple(operator.shape)}.")
        return Posterior(self._tracker, operator if inner is None else Product(operator, inner))

    def __repr__(self) -> str:
        system, options = self._tracker.system(), self._tracker.options
        what = "unknowns" if self._functionals is None else "functionals"
        return (
            f"Posterior({self._size()} {what} given {len(system.data)} data, "
            f"method={options.strategy.method!r}; see .mean, .stddev, .sample() and .predict())"
        )

    def _size(self) -> int:
        inner = self._functionals
        return self._tracker.system().prior.size if inner is None else inner.shape[0]

    def _current(self) -> tuple[Conditioning, Operator]:
        conditioning = self._tracker.current()
        if self._functionals is None:
            return conditioning, conditioning.identity
        return conditioning, self._functionals.to(conditioning.identity.zeros(0))

    @plain_modes
    @torch.no_grad()
    def _times(self, columns: Tensor) -> Tensor:
        conditioning, functionals = self._current()
        return functionals.times(conditioning.covariance_times(functionals.t_times(columns)))

    @plain_modes
    @torch.no_grad()
    def _variance_and_error(self) -> tuple[Tensor, Tensor]:
        conditioning, functionals = self._current()
        if self._variances is None or self._variances[0] is not conditioning:
            self._variances = (conditioning, *variance_of(conditioning, functionals))
        return self._variances[1].clone(), self._variances[2].clone()
