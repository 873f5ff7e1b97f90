"""Allocating, copying and moving large arrays without needless traffic."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch

from .memory import cache_blocks

# NumPy asks Linux for huge pages for an array of at least this many bytes.
_HUGE_PAGES_FROM = 2**22


def empty(like: torch.Tensor, *shape: int) -> torch.Tensor:
    """An uninitialised array with the dtype and the device of `like`.

    The system maps a large new array page by page, which takes ten times as long as filling it.
    NumPy asks for huge pages, and torch does not, so on a CPU the memory comes from NumPy.
    """
    size = math.prod(shape) * like.element_size()
    if not like.is_cpu or size < _HUGE_PAGES_FROM:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(size, dtype=np.uint8)).view(like.dtype).view(shape)


def contiguous(matrix: torch.Tensor) -> torch.Tensor:
    """`matrix` in row-major order: itself, or a copy."""
    return matrix if matrix.is_contiguous() else copy_into(empty(matrix, *matrix.shape), matrix)


def copy_into(target: torch.Tensor, source: torch.Tensor) -> torch.Tensor:
    """Copy one matrix to another that may have the other layout, and return that."""
    axis = int(source.shape[1] > source.shape[0])
    for cut in cache_blocks(source.shape[axis], source.shape[1 - axis], source.device):
        # As a batch of one, because torch transposes a plain matrix on a single thread.
        index = (None, slice(None), cut) if axis else (None, cut)
        target[index].copy_(source[index])
    return target


def in_column_blocks(
    product: Callable[[torch.Tensor], torch.Tensor],
    columns: torch.Tensor,
    cut: Callable[[int], Iterator[slice]],
) -> torch.Tensor:
    """A square matrix's `product` with `columns` (m, k), in the blocks that `cut` makes of k."""
    cuts = list(cut(columns.shape[1]))
    if len(cuts) == 1:
        return product(columns)
    result = empty(columns, *columns.shape[::-1]).T
    for block in cuts:
        copy_into(result[:, block], product(columns[:, block]))
    return result


def joined_columns(*matrices: torch.Tensor) -> torch.Tensor:
    """The columns of all `matrices` (m, any), each of which is stored as a row."""
    widths = [x.shape[1] for x in matrices]
    rows = empty(matrices[-1], sum(widths), len(matrices[-1]))
    for part, matrix in zip(rows.split(widths), matrices, strict=True):
        copy_into(part.T, matrix)
    return rows.T


def column_dots(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    """The (k,) inner products of the columns of two arrays (m, k), with no temporary as large."""
    cuts = cache_blocks(len(left), left.shape[1], left.device)
    parts = [torch.linalg.vecdot(left[cut], right[cut], dim=0) for cut in cuts]
    return parts[0] if len(parts) == 1 else torch.stack(parts).sum(dim=0)


def sent(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """`tensor` on `device`. The host need not wait for a copy to a device, only for one from it."""
    return tensor.to(device, non_blocking=tensor.is_cpu)


def fetched(tensors: list[torch.Tensor]) -> list[np.ndarray]:
    """Float64 arrays of `tensors`, for which the host waits on a device only once."""
    if not tensors:
        return []
    flat = torch.cat([sent(x.detach(), tensors[0].device).double().flatten() for x in tensors])
    parts = flat.cpu().split([x.numel() for x in tensors])
    return [part.numpy().reshape(x.shape) for part, x in zip(parts, tensors, strict=True)]
