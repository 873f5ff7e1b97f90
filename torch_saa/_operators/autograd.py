"""A linear torch function or module as A, with its adjoint from autograd."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.inputs import instance, integers, real_array
from .._support.modes import plain_modes
from .._support.random import gaussian, generator
from .._support.signatures import hiding_private_arguments
from .matrix_free import FunctionOperator

_DTYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)
# Two ways to compute a product agree if their relative difference is below this. It is an untuned
# round number, about 1,000 times the ε of float32 and far below the effect of a wrong adjoint.
_AGREEMENT_TOLERANCE = 1e-4
# Torch raises these for an argument of the wrong dtype, device or shape.
_ARGUMENT_ERRORS = (RuntimeError, ValueError, IndexError, TypeError, AssertionError)


class AutogradOperator(FunctionOperator):
    """A linear torch function, an `nn.Module` or a deepinv physics, as a matrix-free A.

    The unknowns are the entries of its real input, in C order. Data may have the shape of its
    output. A complex datum is two rows, its real part first, and each has the noise variance.

    Args:
        function: Maps one tensor to another. If it has a method `A`, as a deepinv physics does,
            that method is used, so no noise is added.
        input_shape: The shape of the function's input. A leading batch axis of 1 may be left out.
        adjoint: Maps an output to an input. By default the function's `A_adjoint` is used, or
            else autograd supplies the adjoint.

    Raises:
        TypeError: If `function` cannot be called.

    Example:
        >>> A = saa.AutogradOperator(torch.nn.AvgPool2d(2), (1, 4, 4))
        >>> A.shape, tuple(A.output_shape)
        (torch.Size([4, 16]), (1, 2, 2))
    """

    @plain_modes
    @hiding_private_arguments
    def __init__(
        self,
        function: Callable[[Tensor], Tensor] | torch.nn.Module,
        input_shape: Sequence[int],
        *,
        adjoint: Callable[[Tensor], Tensor] | None = None,
        _products: _Products | None = None,
        _anchor: Tensor | None = None,
    ) -> None:
        found = _products or _examine(function, integers(input_shape, "input_shape"), adjoint)
        self._products, self.has_complex_data = found, found.is_complex
        self._input_shape = tuple(integers(input_shape, "input_shape"))
        super().__init__(
            found,
            found.t_times,
            found.shape,
            batched=True,
            device=found.device,
            _anchor=_anchor,
            _arguments={"function": function, "input_shape": input_shape, "_products": found},
        )

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of the function's argument, as it was given."""
        return self._input_shape

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of the function's result."""
        return self._products.output_shape

    @property
    def modules(self) -> tuple[torch.nn.Module, ...]:
        return () if self._products.module is None else (self._products.module,)

    @property
    def placement(self) -> tuple[torch.dtype | None, torch.device | None]:
        products = self._products
        if products.module is None:
            return products.dtype.to_real(), products.device
        if tensors := _tensors_of(products.module):
            return tensors[0].dtype.to_real(), tensors[0].device
        return products.dtype.to_real(), None

    def as_rows(self, data: Any) -> Any:
        products = self._products
        if not isinstance(data, Tensor):
            parts = (np.ma.asarray(data).real, np.ma.asarray(data).imag)
            real, imaginary = (
                torch.from_numpy(real_array(x, "data", unchecked=True)) for x in parts
            )
            data = torch.complex(real, imaginary) if np.iscomplexobj(data) else real
        own = [x for x in self.output_shape if x > 1]
        given = [x for x in data.shape if x > 1]
        is_flat = data.is_complex() and given[-1:] == [math.prod(own)]
        if not (is_flat or (given[-len(own) :] == own and len(given) <= len(own) + 1)):
            if data.is_complex() or len(given) > 2:
                raise ValueError(
                    f"data must have A's output shape {self.output_shape}, or a batch of those, "
                    f"but has shape {tuple(data.shape)}."
                )
            return data
        if products.is_complex:
            if not data.is_complex():
                warnings.warn(
                    "A's output is complex but the data are real, so their imaginary parts are "
                    "taken as zero. If only the real part was measured, let A return that. For "
                    "magnitudes, use a NonlinearOperator.",
                    stacklevel=2,
                )
                data = torch.complex(data.double(), 0 * data.double())
            data = torch.view_as_real(data.resolve_conj()).masked_fill(
                data.isnan()[..., None], torch.nan
            )
        # The last minibatch may hold one set, and keeps its axis.
        rows = data.reshape(-1, self.shape[0])
        has_batch_axis = data.ndim - products.is_complex > len(self.output_shape)
        return rows if has_batch_axis else rows.squeeze(0)


@dataclass(frozen=True, eq=False)
class _Products:
    """The products of a user's function with real columns (n, k), and those of its adjoint.

    Attributes:
        dtype: That of the input which the function first accepted, on `device`.
        batching: How several inputs are taken: "loop", "vmap", or along the "batch axis".
        module: The module behind the function, if its dtype and device say what input it needs.
    """

    function: Callable[[Tensor], Tensor]
    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    is_complex: bool
    adjoint: Callable[[Tensor], Tensor] | None = None
    batching: str = "loop"
    module: torch.nn.Module | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.output_shape) * (1 + self.is_complex), math.prod(self.input_shape)

    def __call__(self, columns: Tensor) -> Tensor:
        rows = columns.T.to(columns.dtype.to_complex()) if self.dtype.is_complex else columns.T
        outputs = self._apply_to_rows(self.function, rows, self.input_shape)
        return (torch.view_as_real(outputs).flatten(1) if self.is_complex else outputs).T

    def t_times(self, columns: Tensor) -> Tensor:
        if self.adjoint is None:
            inputs = columns.new_zeros(self.shape[1], columns.shape[1]).requires_grad_()
            with torch.enable_grad():
                outputs = self(inputs)
            if not outputs.requires_grad:
                raise ValueError(
                    "Autograd cannot follow the function, so it cannot find its adjoint. Keep "
                    "detach, no_grad and NumPy out of it, or give adjoint=."
                )
            again = {"retain_graph": True, "create_graph": columns.requires_grad}
            return torch.autograd.grad(outputs, inputs, columns.to(outputs), **again)[0]
        rows = columns.T.contiguous()
        rows = torch.view_as_complex(rows.unflatten(1, (-1, 2))) if self.is_complex else rows
        return self._apply_to_rows(self.adjoint, rows, self.output_shape).real.T

    def _apply_to_rows(self, function: Callable, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
        # The function gets copies, since it may work in place.
        if self.batching == "loop" or len(rows) == 1:
            return torch.stack([function(x.reshape(shape).clone()).flatten() for x in rows])
        if self.batching == "vmap":
            function = torch.vmap(function)
        elif shape[0] == 1:
            shape = shape[1:]
        stack = rows.reshape(-1, *shape).clone(memory_format=torch.contiguous_format)
        return function(stack).reshape(len(rows), -1).resolve_conj()


def _examine(given: Any, shape: tuple[int, ...], adjoint: Any) -> _Products:
    """Find how to call the function, which adjoint to use, and whether it accepts batches."""
    function = given.A if callable(getattr(given, "A", None)) else given
    instance(function, "function", Callable, "a torch function or module")
    instance(adjoint, "adjoint", Callable | None, "a function")
    found = replace(_first_that_runs(given, function, shape), adjoint=adjoint)
    if adjoint is None and hasattr(given, "A_adjoint"):
        own = replace(found, adjoint=given.A_adjoint)
        if _agree(own, found):
            found = own
        else:
            warnings.warn(
                "A_adjoint is not the exact adjoint of A, so that of autograd is used.",
                stacklevel=4,
            )
    # `vmap` is tried first, since it is right for any values of the function's parameters. A test
    # cannot prove that a leading axis is a batch axis, because a coupling along it may start at
    # zero. So such an axis is trusted only in a module, where it is the convention.
    owner = getattr(given, "__self__", given)
    is_module = isinstance(owner, torch.nn.Module)
    has_batch_axis = is_module and found.input_shape[0] == 1
    for batching in ("vmap", "batch axis")[: 1 + has_batch_axis]:
        if _agree(batched := replace(found, batching=batching), found):
            found = batched
            break
    return replace(found, module=owner) if is_module and _states_its_input(owner, found) else found


def _states_its_input(module: torch.nn.Module, found: _Products) -> bool:
    """Whether `module` takes input that is like its own tensors; or any, as torch's layers do."""
    if tensors := _tensors_of(module):
        first = tensors[0]
        return (first.dtype.to_real(), first.device) == (found.dtype.to_real(), found.device)
    return all(type(x).__module__.startswith("torch.nn.") for x in module.modules())


def _tensors_of(module: Any) -> list[Tensor]:
    is_module = isinstance(module, torch.nn.Module)
    own = chain(module.parameters(), module.buffers()) if is_module else ()
    return [x for x in own if (x.is_floating_point() or x.is_complex()) and x.ndim]


def _first_that_runs(given: Any, function: Callable, shape: tuple[int, ...]) -> _Products:
    """Try shapes, dtypes and devices until the function accepts a random input."""
    errors = []
    for full, (dtype, device) in product((shape, (1, *shape)), _placements(given)):
        probe = gaussian(generator(0), math.prod(shape), 1, torch.zeros(0)).reshape(full)
        try:
            output = function(probe.to(device, dtype))
        except _ARGUMENT_ERRORS as error:
            errors.append(error)
            continue
        instance(output, "The function's result", Tensor, "one tensor")
        return _Products(function, full, tuple(output.shape), dtype, device, output.is_complex())
    raise ValueError(
        f"The function takes no tensor of shape {shape}. Check input_shape, and that it works in "
        f"float32 or float64. {errors[0]}"
    ) from errors[0]


def _placements(given: Any) -> Iterator[tuple[torch.dtype, torch.device]]:
    """Yield the dtypes and devices to try. Those of a module's own tensors come first."""
    tensors = [x for x in _tensors_of(getattr(given, "__self__", given)) if x.dtype in _DTYPES]
    yield from ((x.dtype.to_real(), x.device) for x in tensors[:1])
    devices = [*(x.device for x in tensors[:1]), torch.device("cpu")]
    # A closure may hold its tensors on a device.
    devices += [torch.device("cuda")] * torch.cuda.is_available()
    yield from ((dtype, device) for device in devices for dtype in _DTYPES)


@torch.no_grad()
def _agree(shortcut: _Products, plain: _Products) -> bool:
    """Test on random vectors whether both give the same products and adjoint products."""
    like = torch.zeros(0, dtype=plain.dtype.to_real(), device=plain.device)
    y, x = (gaussian(generator(0), size, 3, like) for size in plain.shape)
    # A `vmap` that has no rule for some operation warns, and is no faster than a loop.
    with suppress(*_ARGUMENT_ERRORS, UserWarning), warnings.catch_warnings():
        warnings.filterwarnings("error", "There is a performance drop")
        pairs = (shortcut(x), plain(x)), (shortcut.t_times(y), plain.t_times(y))
        return all(
            a.shape == b.shape and (a - b).norm() <= _AGREEMENT_TOLERANCE * b.norm()
            for a, b in pairs
        )
    return False
