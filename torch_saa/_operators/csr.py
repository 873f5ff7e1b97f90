"""Products of a matrix in compressed sparse row (CSR) form, by the best kernel for each shape."""

import warnings
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._support.arrays import contiguous

# From this many float32 columns on, `embedding_bag` is quicker on a CPU than torch's own product.
# It has no quick kernel for float64.
_FEWEST_FOR_A_BAG = 5


class CsrProduct:
    """The function X (n, k) ↦ M X (m, k) for M = `csr`, in the precision of X."""

    def __init__(self, csr: Tensor) -> None:
        self._csr = csr

    def __call__(self, columns: Tensor) -> Tensor:
        if not columns.is_cpu or not columns.numel():
            return self._in_precision_of(columns) @ contiguous(columns)
        if self._selection is not None:
            return _selected(columns, *self._selection)
        csr = self._in_precision_of(columns)
        if columns.shape[1] == 1:
            return torch.mv(csr, columns[:, 0].contiguous())[:, None]
        if columns.dtype != torch.float32 or columns.shape[1] < _FEWEST_FOR_A_BAG:
            return csr @ contiguous(columns)
        return embedding_bag(
            csr.col_indices(),
            contiguous(columns),
            csr.crow_indices(),
            mode="sum",
            per_sample_weights=csr.values(),
            include_last_offset=True,
        )

    def _in_precision_of(self, columns: Tensor) -> Tensor:
        csr = self._csr
        if csr.dtype == columns.dtype:
            return csr
        values = csr.values().to(columns.dtype)
        return csr_tensor(csr.crow_indices(), csr.col_indices(), values, csr.shape)

    @cached_property
    def _selection(self) -> tuple[Tensor, Tensor | None] | None:
        """If no row has two entries: the column (m,) of each, and its value unless all are 1."""
        pointers, values = self._csr.crow_indices(), self._csr.values()
        counts = pointers.diff()
        if not 0 < len(values) <= len(counts) or counts.max() > 1:
            return None
        # An empty row takes its neighbour's column, with a weight of zero.
        slots = pointers[:-1].clamp_max(len(values) - 1)
        weights = values[slots] * counts
        return self._csr.col_indices()[slots].long(), None if (weights == 1).all() else weights


def _selected(columns: Tensor, rows: Tensor, weights: Tensor | None) -> Tensor:
    """The `rows` of `columns`, times any `weights`. The result keeps the layout of `columns`."""
    if columns.stride(0) == 1:
        result = columns.T.gather(1, rows.expand(columns.shape[1], -1)).T
    else:
        result = columns.index_select(0, rows)
    return result if weights is None else result.mul_(weights[:, None].to(result.dtype))


def csr_tensor(pointers: Tensor, indices: Tensor, values: Tensor, shape: torch.Size) -> Tensor:
    """A sparse CSR tensor that shares these arrays, which are taken to be valid."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            pointers, indices, values, shape, device=values.device, check_invariants=False
        )
