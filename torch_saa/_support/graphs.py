"""How the package joins a user's autograd graph, and what it refuses to do with one."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode


def leaves_of(output: Tensor) -> tuple[Tensor, ...]:
    """The trainable tensors that `output` was computed from."""
    found, seen, pending = [], set(), [output.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            found += [node.variable] if hasattr(node, "variable") else []
            pending += [parent for parent, _ in node.next_functions]
    return tuple(found)


def warn_if_cut(value: Any, name: str, cure: str, own: Iterable[Tensor] = ()) -> None:
    """For a `value` that is about to be copied. A graph to its holder's `own` is no loss."""
    if not (isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled()):
        return
    if {id(x) for x in leaves_of(value) or (value,)} - set(map(id, own)):
        warnings.warn(
            f"{name} is copied, so its graph is cut and no gradient will reach what computed it. "
            f"{cure}. If a copy is what you want, detach it.",
            stacklevel=4,
        )


class Substituting(TorchFunctionMode):
    """While this mode is active, every torch function gets `swap(x)` in place of each tensor x."""

    def __init__(self, swap: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._swap = swap

    def __torch_function__(
        self, function: Callable, types: Any, args: tuple = (), kwargs: Any = None
    ) -> Any:
        # The arguments of autograd itself are places in a graph, which a copy would not be.
        if function is torch.autograd.grad:
            return function(*args, **(kwargs or {}))
        return function(*self._swapped(args), **self._swapped(kwargs or {}))

    def _swapped(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._swapped, value))
        if type(value) is dict:
            return {key: self._swapped(x) for key, x in value.items()}
        return self._swap(value) if isinstance(value, Tensor) else value


def inputs_of(compute: Callable[[], Tensor]) -> tuple[Tensor, ...]:
    """The tensors from outside `compute`, leaves or not, that its result needs a gradient for."""
    seen: dict[int, Tensor] = {}

    def noted(x: Tensor) -> Tensor:
        return seen.setdefault(id(x), x) if x.requires_grad else x

    with torch.enable_grad(), Substituting(noted):
        compute()
    # Only those from outside occur again in a second call.
    result, copies = on_copies(compute, tuple(seen.values()))
    originals = dict(zip(map(id, copies), seen.values(), strict=True))
    return tuple(originals.get(id(x), x) for x in leaves_of(result))


def on_copies(
    compute: Callable[[], Tensor], inputs: Sequence[Tensor]
) -> tuple[Tensor, tuple[Tensor, ...]]:
    """`compute()` with a new leaf in place of each of its `inputs`; and those leaves.

    A backward pass may differentiate by these copies. By the inputs themselves, it would fire their
    hooks a second time, and would run through graphs that belong to the pass around it.
    """
    copies = {id(x): x.detach().requires_grad_() for x in inputs}
    with torch.enable_grad(), Substituting(lambda x: copies.get(id(x), x)):
        result = compute()
    # TorchScript and a custom autograd Function get their arguments past the mode.
    reached = set(map(id, leaves_of(result)))
    if any(id(x) in reached and getattr(x, "_backward_hooks", None) for x in inputs):
        warnings.warn(
            "A tensor with a gradient hook goes straight into a custom autograd Function or into "
            "TorchScript, so its hook will fire more than once. Pass tensor.clone() there.",
            stacklevel=2,
        )
    return result, tuple(x if id(x) in reached else copies[id(x)] for x in inputs)


class Live:
    """A user's vector that carries a gradient, or their function that returns one.

    It is read again at each use, so that it follows an optimiser's steps.
    """

    def __init__(self, source: Tensor | Callable[[], Tensor]) -> None:
        self._source = source

    @classmethod
    def of(cls, given: Any) -> Live | None:
        """None if `given` is a constant."""
        is_live = given.requires_grad if isinstance(given, Tensor) else callable(given)
        return cls(given) if is_live else None

    def read(self) -> Tensor:
        """(k,) its present value."""
        refuse_tangent(value := self._source() if callable(self._source) else self._source)
        return torch.as_tensor(value).squeeze()

    def like(self, first: Tensor, name: str) -> Tensor:
        """Its present value, with the dtype and the device of its `first` value (k,)."""
        if (value := self.read()).numel() != len(first):
            raise ValueError(f"{name} must keep its {len(first)} entries, but has {value.numel()}.")
        return value.reshape(first.shape).to(first)

    def __getstate__(self) -> dict[str, Any]:
        # Torch can copy no graph, so a copy holds the values of a tensor that was computed.
        if isinstance(self._source, Tensor) and not self._source.is_leaf:
            return {"_source": self._source.detach()}
        return vars(self)


def refuse_tangent(value: Any) -> None:
    """The solvers have no forward-mode derivative, and would drop or spoil a tangent."""
    if isinstance(value, Tensor) and forward_ad.unpack_dual(value).tangent is not None:
        raise RuntimeError(
            "torch_saa has no forward-mode derivatives. Use backward(). The reconstruction is "
            "affine in the data, so its derivative by them is a difference of two reconstructions."
        )


def refuse_second_derivative() -> None:
    """Call this in a backward pass that autograd could not follow."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "torch_saa gives first derivatives only, so a second derivative (create_graph=True) "
            "is not available. For the curvature at the optimum, see fit(...).std_errors."
        )


def split_overflow(gradient: Tensor) -> tuple[Tensor, Tensor]:
    """`gradient` with only finite entries; and a scalar that is 0, or NaN if it had others.

    A solver gets the first, and the second is added to its result. So an overflow comes out as NaN,
    as `GradScaler` expects, and not as an error.
    """
    return gradient.nan_to_num(0, 0, 0), (0 * gradient).sum()
