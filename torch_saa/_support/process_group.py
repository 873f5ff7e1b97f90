"""Sharing independent columns out over the ranks of `torch.distributed`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, distributed

from .arrays import in_column_blocks

# A count ↦ slices that cover that range.
Cut = Callable[[int], Iterator[slice]]


@dataclass(frozen=True)
class ProcessGroup:
    """The processes that work on one model: this one alone, or every rank of the default group."""

    shared: bool = False
    # If not, every rank takes part in every product with A, and they only agree on decisions.
    shares_columns: bool = True

    def __post_init__(self) -> None:
        if self.shared and not (distributed.is_available() and distributed.is_initialized()):
            raise ValueError(
                "distributed=True and row_shards need a process group. Start the script with "
                "torchrun and call torch.distributed.init_process_group() first."
            )

    def own_blocks(self, count: int, cut: Cut) -> Iterator[slice]:
        """This rank's share of `range(count)`, in the blocks that `cut` makes of it."""
        rank, size = 0, 1
        if self.shared and self.shares_columns:
            rank, size = distributed.get_rank(), distributed.get_world_size()
        first, last = count * rank // size, count * (rank + 1) // size
        for block in cut(last - first):
            yield slice(first + block.start, first + block.stop)

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum of each rank's `tensor`, from its `own_blocks`. That may overwrite it."""
        return self._exchange(tensor, distributed.all_reduce) if self.shares_columns else tensor

    def gather[T](self, value: T) -> list[T]:
        """Each rank's `value`, in their order."""
        box = [value] * (distributed.get_world_size() if self.shared else 1)
        if self.shared:
            distributed.all_gather_object(box, value)
        return box

    def broadcast_tensor(self, tensor: Tensor) -> Tensor:
        """The first rank's `tensor`, which may overwrite this one's."""
        return self._exchange(tensor, lambda x: distributed.broadcast(x, 0))

    def broadcast[T](self, value: T) -> T:
        """The first rank's `value`. Ranks that rounded and branched differently would hang."""
        box = [value]
        if self.shared:
            distributed.broadcast_object_list(box, 0, device=_carrier(torch.device("cpu")))
        return box[0]

    def _exchange(self, tensor: Tensor, collective: Callable[[Tensor], object]) -> Tensor:
        if not self.shared:
            return tensor
        sent = tensor.to(_carrier(tensor.device)).contiguous()
        collective(sent)
        return sent.to(tensor.device)

    def fill_columns(self, zeros: Tensor, columns: Callable[[slice], Tensor], cut: Cut) -> Tensor:
        """Set `zeros[:, block] = columns(block)`, with each block computed on one rank."""
        for block in self.own_blocks(zeros.shape[1], cut):
            zeros[:, block] = columns(block)
        return self.sum(zeros)

    def map_columns(self, product: Callable[[Tensor], Tensor], columns: Tensor, cut: Cut) -> Tensor:
        """A square matrix's `product` with `columns` (m, k), with each block on one rank."""
        if self.shared and self.shares_columns:
            zeros = torch.zeros_like(columns)
            return self.fill_columns(zeros, lambda block: product(columns[:, block]), cut)
        return in_column_blocks(product, columns, cut)

    def check_agreement(self, values: Tensor) -> None:
        """Refuse ranks that hold different problems, whose shared products would be nonsense."""
        greatest = partial(distributed.all_reduce, op=distributed.ReduceOp.MAX)
        extremes = self._exchange(torch.stack([values, -values]), greatest)
        if not torch.allclose(extremes[0], -extremes[1], rtol=1e-6, atol=0):
            raise ValueError(
                "The ranks hold different problems. Give every rank all the data, and either the "
                "whole of A or row_shards of its own part."
            )


def _carrier(device: torch.device) -> torch.device:
    """Where a tensor on `device` must be to be sent: NCCL sends nothing from the host."""
    # A group that was made with no backend named has one for each device that it found.
    only_gpu = device.type == "cpu" and "cpu:" not in distributed.get_backend_config()
    return torch.device("cuda", torch.cuda.current_device()) if only_gpu else device


SINGLE_PROCESS = ProcessGroup()
