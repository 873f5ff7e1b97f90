"""How matrices lie in memory."""

from torch import Tensor


def contiguous(matrix: Tensor) -> Tensor:
    """`matrix` in row-major order: itself, or a copy."""
    # As a batch of one, because torch transposes a plain matrix on a single thread.
    return matrix[None].contiguous()[0]
