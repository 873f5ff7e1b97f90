"""Turning whatever a user has for A into an `Operator`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from linear_operator.operators import LinearOperator
from scipy.sparse.linalg import LinearOperator as SciPyOperator
from torch import Tensor

from .._support.inputs import check_finite, check_real, integer, real_array
from .._support.modes import plain_modes
from .._support.precision import require_float64
from .base import Operator
from .composite import BlockDiagonal, Kronecker
from .function import FunctionOperator
from .matrices import Dense, Identity, Sparse


@plain_modes
def as_operator(value: Any, name: str = "A") -> Operator:
    """A float64 operator, on the device where `value` is."""
    if isinstance(value, Operator):
        return value.to(torch.float64)
    if isinstance(value, Tensor | LinearOperator):
        require_float64(lambda: torch.zeros(0, device=value.device))
        return _from_torch(value, name).to(value.device)
    if scipy.sparse.issparse(value):
        return _from_scipy(value, name)
    if hasattr(value, "matvec") and hasattr(value, "shape"):
        check_real(np.dtype(getattr(value, "dtype", float)), name)
        batched = hasattr(value, "matmat") and hasattr(value, "rmatmat")
        forward, adjoint = (_NumpyProduct(value, prefix, batched) for prefix in ("", "r"))
        return FunctionOperator(forward, adjoint, value.shape, batched=batched)
    if callable(value):
        raise TypeError(
            f"{name} is a function. Wrap it with its adjoint: "
            "FunctionOperator(matvec, rmatvec, shape)."
        )
    array = real_array(value, name)
    _check_shape(array.shape, name)
    return Dense(torch.from_numpy(array))


def per_frame(A: Any, frames: int | None = None) -> LinearOperator:
    """The forward operator of a series of frames, each observed on its own; time is slowest.

    `per_frame(A, frames)` is I ⊗ A. `per_frame([A1, ..., AT])` is block diagonal, and the frames
    may have different numbers of rows.
    """
    if frames is not None:
        block = as_operator(A)
        return Kronecker(Identity(block.zeros(0), order=integer(frames, "frames")), block)
    if not isinstance(A, list | tuple) or not A:
        raise ValueError("per_frame takes (A, frames), or a list with one operator for each frame.")
    if all(entry is A[0] for entry in A):
        return per_frame(A[0], len(A))
    blocks = [as_operator(entry, f"A[{frame}]") for frame, entry in enumerate(A)]
    if len(widths := {block.shape[1] for block in blocks}) > 1:
        raise ValueError(
            f"Every frame must have the same number of columns, but got {sorted(widths)}."
        )
    return BlockDiagonal(*blocks)


def _from_torch(value: Tensor | LinearOperator, name: str) -> Operator:
    _check_shape(tuple(value.shape), name)
    if value.dtype.is_complex:
        check_real(np.dtype(complex), name)
    if not isinstance(value, Tensor) or value.requires_grad:
        # Kept by reference, so that it follows the optimiser's steps.
        return FunctionOperator(
            _TorchProduct(value, False), _TorchProduct(value, True), value.shape, batched=True
        )
    if value.layout == torch.strided:
        return Dense(torch.from_numpy(real_array(value, name)))
    coo = value.cpu().to_sparse_coo().double().coalesce()
    if coo.dense_dim():
        return as_operator(coo.to_dense(), name)
    entries = (coo.values().numpy(), tuple(coo.indices().numpy()))
    return _from_scipy(scipy.sparse.coo_array(entries, shape=tuple(coo.shape)), name)


def _from_scipy(matrix: Any, name: str) -> Operator:
    _check_shape(matrix.shape, name)
    check_real(matrix.dtype, name)
    # Before any duplicates are added, which would overflow a small integer type.
    operator = Sparse.from_scipy(matrix.copy().astype(np.float64))
    check_finite(operator.to_scipy().data, name)
    return operator


def _check_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"{name} must be a non-empty (m, n) matrix, but has shape {shape}.")


@dataclass(frozen=True)
class _NumpyProduct:
    """One product of a SciPy or PyLops operator. A class, since closures do not pickle."""

    operator: Any
    prefix: str
    batched: bool

    def __call__(self, argument: Tensor) -> np.ndarray:
        array, by_vector = (
            argument.detach().cpu().double().numpy(),
            getattr(self.operator, f"{self.prefix}matvec"),
        )
        try:
            if not self.batched:
                return by_vector(array)
            if self._has_own_matmat():
                return getattr(self.operator, f"{self.prefix}matmat")(array)
            return np.stack([np.ravel(by_vector(x.copy())).copy() for x in array.T], axis=1)
        except NotImplementedError as error:
            raise ValueError(
                f"A has no {self.prefix}matvec. Define both matvec and rmatvec."
            ) from error

    def _has_own_matmat(self) -> bool:
        """SciPy's stand-in loops too, but passes (n, 1) columns, which many a matvec gets wrong."""
        given = vars(self.operator).get(f"_CustomLinearOperator__{self.prefix}matmat_impl", True)
        inherited = [
            getattr(kind, "_matmat", None) for kind in (type(self.operator), SciPyOperator)
        ]
        return given is not None and inherited[0] is not inherited[1]


@dataclass(frozen=True)
class _TorchProduct:
    """One product of a tensor or a foreign `LinearOperator`, in the precision of its argument."""

    matrix: Any
    transposed: bool

    def __call__(self, columns: Tensor) -> Tensor:
        matrix = self.matrix
        if matrix.dtype != columns.dtype:
            matrix = matrix.type(columns.dtype)
        return (matrix.mT if self.transposed else matrix) @ columns.to(matrix.device)
