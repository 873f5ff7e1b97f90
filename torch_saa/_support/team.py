"""Sharing independent columns out over the ranks of `torch.distributed`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, distributed

# A count ↦ slices that cover that range.
Cut = Callable[[int], Iterator[slice]]


@dataclass(frozen=True)
class Team:
    """The processes that work on one model: this one alone, or every rank of the default group."""

    shared: bool = False

    def own_blocks(self, count: int, cut: Cut) -> Iterator[slice]:
        """This rank's share of `range(count)`, in the blocks that `cut` makes of it."""
        rank, size = (
            (distributed.get_rank(), distributed.get_world_size()) if self.shared else (0, 1)
        )
        first, last = count * rank // size, count * (rank + 1) // size
        for block in cut(last - first):
            yield slice(first + block.start, first + block.stop)

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum of `tensor` over the ranks, which may overwrite it."""
        if self.shared:
            tensor = tensor.contiguous()
            distributed.all_reduce(tensor)
        return tensor

    def fill_columns(self, zeros: Tensor, columns: Callable[[slice], Tensor], cut: Cut) -> Tensor:
        """Set `zeros[:, block] = columns(block)`, with each block computed on one rank."""
        for block in self.own_blocks(zeros.shape[1], cut):
            zeros[:, block] = columns(block)
        return self.sum(zeros)

    def check_agreement(self, values: Tensor) -> None:
        """Refuse ranks that hold different problems, whose shared products would be nonsense."""
        if not self.shared:
            return
        if not (distributed.is_available() and distributed.is_initialized()):
            raise ValueError(
                "distributed=True needs a process group. Start the script with torchrun and "
                "call torch.distributed.init_process_group() first."
            )
        extremes = torch.stack([values, -values])
        distributed.all_reduce(extremes, distributed.ReduceOp.MAX)
        if not torch.allclose(extremes[0], -extremes[1], rtol=1e-6, atol=0):
            raise ValueError(
                "The ranks hold different problems. Give every rank the whole of A and the data; "
                "the model shares the work out itself."
            )


ALONE = Team()
