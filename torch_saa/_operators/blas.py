"""Products of a dense matrix with a block of columns, by the best kernel for each shape.

A general matrix product first repacks the matrix. With few columns, that takes a CPU longer than
the arithmetic does.
"""

import torch
from torch import Tensor
from torch.nn.functional import linear

from .._support.arrays import contiguous
from .._support.memory import blocks

# From this many columns on, repacking costs little.
WIDE_BLOCK = 64
# Up to this many go through the matrix in panels.
_IN_PANELS = 24
# The entries of a panel, which stays in a CPU's last cache.
_PANEL_ENTRIES = 2**20


def dense_product(matrix: Tensor, columns: Tensor) -> Tensor:
    """`matrix` (m, n) times `columns` (n, k)."""
    count = columns.shape[1]
    if count > WIDE_BLOCK:
        return matrix @ columns
    # BLAS multiplies a few vectors faster when they are stored as rows.
    vectors = contiguous(columns.T)
    is_large = matrix.numel() > _PANEL_ENTRIES
    if count > 1 and is_large and columns.is_cpu and not torch.is_grad_enabled():
        if count <= _IN_PANELS:
            return _by_panels(matrix, vectors).T
        if _suits_onednn(matrix):
            return linear(vectors.to_mkldnn(), matrix.detach()).to_dense().T
    return (vectors @ matrix.T).T


def _suits_onednn(matrix: Tensor) -> bool:
    """That library multiplies by a row-major float32 matrix where it lies."""
    backend = torch.backends.mkldnn
    is_on = backend.is_available() and bool(backend.enabled)
    return is_on and matrix.dtype == torch.float32 and matrix.is_contiguous()


def _by_panels(matrix: Tensor, vectors: Tensor) -> Tensor:
    """The products (k, m) with `vectors` (k, n), which reads `matrix` from memory once."""
    results = vectors.new_zeros(len(vectors), len(matrix))
    is_by_rows, whole = matrix.stride(1) == 1, slice(None)
    lines, length = matrix.shape if is_by_rows else matrix.shape[::-1]
    for cut in blocks(lines, length, _PANEL_ENTRIES):
        rows, columns = (cut, whole) if is_by_rows else (whole, cut)
        results[:, rows].addmm_(vectors[:, columns], matrix[rows, columns].T)
    return results
