"""The types of the public arguments, and the hiding of private ones."""

import inspect
from annotationlib import Format
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import scipy.sparse.linalg
from gpytorch.means import Mean
from linear_operator.operators import LinearOperator
from torch import Tensor


class SupportsArray(Protocol):
    """Anything that NumPy can convert, such as a pandas or an xarray object."""

    def __array__(self) -> np.ndarray: ...


ArrayLike: TypeAlias = Tensor | np.ndarray | SupportsArray | Sequence | float
MatrixLike: TypeAlias = (
    ArrayLike
    | scipy.sparse.sparray
    | scipy.sparse.spmatrix
    | scipy.sparse.linalg.LinearOperator
    | LinearOperator
)
MeanLike: TypeAlias = ArrayLike | str | Mean
# The value of a hyperparameter, which is a list if it has several entries.
Value: TypeAlias = float | list[float]


def hiding_private_arguments[F: Callable](function: F) -> F:
    """Leave the arguments that begin with an underscore out of `help` and the reference.

    linear_operator rebuilds an operator by calling its constructor, which must therefore take them.
    """
    # A private argument may have a type that its module defines only later.
    signature = inspect.signature(function, annotation_format=Format.FORWARDREF)
    public = [x for x in signature.parameters.values() if not x.name.startswith("_")]
    vars(function)["__signature__"] = signature.replace(parameters=public)
    return function
