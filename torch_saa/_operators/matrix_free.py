"""Matrix-free operators, defined by a user's functions for the product and its adjoint."""

import re
import warnings
import weakref
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._support.graphs import Substituting, inputs_of, on_copies
from .._support.inputs import flag, instance, integers, real_array
from .._support.modes import plain_modes, private_graph
from .._support.signatures import ArrayLike, hiding_private_arguments
from .operator import Cast, Gradients, Operator

# The assumed cost of a user's function for each entry of a vector, in the unit of `Operator.cost`.
# It is that of an FFT product on a 2-D grid of 10⁵ cells, 4 × FFT_COST × log₂(8 × 10⁵) ≈ 1,600,
# rounded up. It affects only the choice of a solver, never the answer.
COST_PER_ENTRY = 2000
# The functions for which the warning about running on the host has been given.
_ALREADY_WARNED: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


class FunctionOperator(Operator):
    """A matrix-free (m, n) operator.

    Args:
        matvec: x (n,) ↦ A x (m,). It gets a tensor, and may return a tensor or an array.
            Gradients reach any trainable tensor that it uses.
        rmatvec: y (m,) ↦ Aᵀ y (n,).
        shape: (m, n).
        batched: If true, the functions take k vectors at once, as columns: (n, k) ↦ (m, k).
        input_dtype: The dtype that the functions need. Default: that of the model.
        device: Where the functions need their arguments. The model is put there, if it has
            float64; wherever the model goes, arguments are sent there. Default: with the model.

    Raises:
        ValueError: At a product, if a function returns the wrong shape or a value that is not
            finite.

    Example:
        >>> A = saa.FunctionOperator(lambda x: x.roll(1), lambda y: y.roll(-1), (3, 3))
        >>> (A @ np.arange(3)).tolist()
        [2.0, 0.0, 1.0]
    """

    runs_user_code = True

    @hiding_private_arguments
    def __init__(
        self,
        matvec: Callable[[Tensor], ArrayLike],
        rmatvec: Callable[[Tensor], ArrayLike],
        shape: Sequence[int],
        *,
        batched: bool = False,
        input_dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        _anchor: Tensor | None = None,
        _arguments: dict[str, Any] | None = None,
    ) -> None:
        self._matvec = instance(matvec, "matvec", Callable, "a function")
        self._rmatvec = instance(rmatvec, "rmatvec", Callable, "a function")
        self._shape = torch.Size(integers(shape, "shape"))
        if len(self._shape) != 2:
            raise ValueError(f"shape must be (m, n), but got {shape}.")
        self._batched = flag(batched, "batched")
        self._input_dtype = instance(input_dtype, "input_dtype", torch.dtype | None, "a dtype")
        # linear_operator reads dtype and device off a tensor, and rebuilds operators by keyword.
        on_host = torch.empty(0, dtype=torch.float64, device="cpu")
        self._input_device = None if device is None else torch.device(device)
        if _anchor is None and device is not None:
            with suppress(TypeError):
                _anchor = on_host.to(device)
        self._anchor = on_host if _anchor is None else _anchor
        own = {"matvec": matvec, "rmatvec": rmatvec, "shape": self._shape, "batched": batched}
        own |= {"input_dtype": input_dtype, "device": device}
        super().__init__(**(_arguments or own), _anchor=self._anchor)

    @property
    def dtype(self) -> torch.dtype:
        return self._anchor.dtype

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    @property
    def cost(self) -> float:
        return COST_PER_ENTRY * max(self.shape)

    @property
    def placement(self) -> tuple[torch.dtype | None, torch.device | None]:
        """The dtype and the device that the functions need now; None for that of the model."""
        return self._input_dtype, self._input_device

    @property
    def fewest_columns(self) -> int:
        return 32 if self._batched else 1

    def times(self, columns: Tensor) -> Tensor:
        return self._call(self._matvec, "matvec", columns, self.shape[0])

    def t_times(self, columns: Tensor) -> Tensor:
        return self._call(self._rmatvec, "rmatvec", columns, self.shape[1])

    def to_dense(self) -> Tensor:
        # The inherited method caches its result, which is wrong if the functions change.
        self._require_dense_memory()
        if self.shape[0] < self.shape[1]:
            return (self.mT @ self.mT.unit_vectors(slice(0, self.shape[0]))).T
        return self @ self.unit_vectors(slice(0, self.shape[1]))

    def with_gradients(self) -> Operator:
        used = inputs_of(lambda: self.times(self.zeros(self.shape[1], 1) + 1))
        return _Trainable(self, *used, used=used) if used else self

    def in_single(self) -> Operator:
        return Cast.to_single(self)

    @plain_modes
    def _call(self, function: Callable, name: str, columns: Tensor, rows: int) -> Tensor:
        dtype, device = self.placement

        def checked(argument: Tensor) -> Tensor:
            argument = argument.to(dtype or argument.dtype).to(device or argument.device)
            result = _with_autograd(function, argument)
            result = _check_result(result, name, argument, rows)
            if result.is_cpu and not columns.is_cpu and id(self._matvec) not in _ALREADY_WARNED:
                _warn_of_the_host(self._matvec, columns.device)
            return result.to(columns.device).to(columns.dtype, copy=True)

        if self._batched:
            return checked(columns)
        return torch.stack([checked(column) for column in columns.T]).T

    def _derivative(self, left: Tensor, right: Tensor) -> Gradients:
        return (None,)

    def _size(self) -> torch.Size:
        return self._shape


class _Trainable(Operator):
    """A `FunctionOperator` that lists the tensors its functions use, so autograd reaches them."""

    def __init__(self, operator: Operator, *inputs: Tensor, used: tuple[Tensor, ...]) -> None:
        # linear_operator may swap `inputs` for copies; the functions still use those in `used`.
        super().__init__(operator, *inputs, used=used)
        self._operator, self._used = operator, used

    @property
    def cost(self) -> float:
        return self._operator.cost

    def times(self, columns: Tensor) -> Tensor:
        return self._operator.times(columns)

    def t_times(self, columns: Tensor) -> Tensor:
        return self._operator.t_times(columns)

    def in_single(self) -> Operator:
        return Cast.to_single(self)

    @plain_modes
    def _derivative(self, left: Tensor, right: Tensor) -> Gradients:
        product, copies = on_copies(lambda: self.times(right.detach()), self._used)
        # A graph that the copies could not stand in for is the user's, and must outlive this call.
        return (None, *torch.autograd.grad(product, copies, left.detach(), retain_graph=True))

    def _size(self) -> torch.Size:
        return self._operator.shape


def _with_autograd(function: Callable, argument: Tensor) -> Any:
    """Call `function` with autograd on, since an adjoint may itself be written with it.

    It gets a copy, since it may write to its argument or return a reused buffer.
    """
    copy = partial(argument.clone, memory_format=torch.contiguous_format)
    try:
        with nullcontext() if torch.is_grad_enabled() else private_graph():
            return function(copy())
    except RuntimeError as error:
        if not re.search("inference tensor|saved tensor hooks", str(error), re.IGNORECASE):
            raise
    # Autograd refuses tensors that were made under `inference_mode`, but accepts their copies. And
    # `torch.func` refuses the hooks of a private graph.
    with torch.enable_grad(), Substituting(lambda x: x.clone() if x.is_inference() else x):
        return function(copy())


def _check_result(result: Any, name: str, argument: Tensor, rows: int) -> Tensor:
    if not isinstance(result, Tensor) or result.is_complex():
        result = torch.from_numpy(real_array(result, f"The result of A's {name}"))
    expected = (rows, *argument.shape[1:])
    if result.shape != expected and not (argument.ndim == 1 and result.shape == (rows, 1)):
        raise ValueError(
            f"A's {name} must map shape {tuple(argument.shape)} to {expected}, but returned "
            f"{tuple(result.shape)}. Check that shape is (m, n), and flatten images."
        )
    # On a GPU this check would force a synchronisation at each call, so it is left to the solvers.
    # An argument that is not finite is an overflowed gradient, and no fault of A's.
    if result.is_cpu and not _is_finite(result) and _is_finite(argument):
        raise ValueError(
            f"A's {name} returned NaN or infinite values, but must be finite. Check A's entries, "
            "or the solver inside it."
        )
    return result.reshape(expected)


def _is_finite(values: Tensor) -> bool:
    # A finite sum settles it in one quick pass.
    return bool(values.detach().sum().isfinite() or values.isfinite().all())


def _warn_of_the_host(matvec: Callable, device: torch.device) -> None:
    with suppress(TypeError):
        _ALREADY_WARNED[id(matvec)] = matvec
    warnings.warn(
        f"A runs on the host, but the model is on {device}, so every product is copied there and "
        "back. Write A in torch on that device, or keep the model on the CPU.",
        stacklevel=2,
    )
