"""Following a model as it changes."""

import itertools
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from .._solvers.system import System
from .conditioning import Conditioning, PosteriorOptions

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
