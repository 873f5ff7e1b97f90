"""An A whose rows are spread over the ranks of `torch.distributed`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed

from .._support.modes import plain_modes
from .._support.process_group import ProcessGroup
from .._support.signatures import MatrixLike
from .checks import is_matrix_free
from .forward import as_given
from .large import LargeDense
from .operator import Operator, Wrapper


@dataclass(frozen=True)
class _ShardSummary:
    """The facts about all parts that every rank holds, so that all ranks make the same choices.

    `heights` are the parts' numbers of rows, and `unusable` indexes the rows of the whole matrix.
    """

    heights: tuple[int, ...]
    cost: float
    is_matrix_free: bool
    are_all_dense: bool
    unusable: tuple[int, ...]


@plain_modes
def row_shards(A_part: MatrixLike) -> Operator:
    """Stack each rank's `A_part` (mᵢ, n), in the order of the ranks, into one (m, n) operator.

    Every rank must call this function, and then everything that uses its result, in the same order.
    A part may be in any form that A may take. The data and the noise are given whole, on every
    rank.

    Args:
        A_part: This rank's rows of A.

    Returns:
        The whole of A, as an operator whose products are collective.

    Raises:
        ValueError: If the parts have different numbers of columns.

    Example:
        >>> import torch.distributed as ranks
        >>> ranks.init_process_group("gloo", store=ranks.HashStore(), rank=0, world_size=1)
        >>> saa.row_shards(np.ones((2, 5))).shape
        torch.Size([2, 5])
        >>> ranks.destroy_process_group()
    """
    group = ProcessGroup(shared=True)
    try:
        part, unusable = as_given(A_part, "A_part")
        if part.with_gradients().requires_grad:
            raise ValueError("A_part must be constant, since no gradient reaches it. Detach it.")
        facts: Any = (
            *part.shape,
            part.cost,
            is_matrix_free(part),
            isinstance(part, LargeDense),
            unusable,
        )
    except (TypeError, ValueError) as error:
        facts = str(error)
    everyone = group.gather(facts)
    for rank, found in enumerate(everyone):
        if isinstance(found, str):
            raise ValueError(f"On rank {rank}: {found}")
    heights, widths, costs, are_free, are_dense, unusable_rows = zip(*everyone, strict=True)
    if len(set(widths)) > 1:
        raise ValueError(
            f"The parts of A must all have one column for each unknown, but the ranks' have "
            f"{list(widths)}. Split A by its rows."
        )
    rows = tuple(
        sum(heights[:rank]) + int(x) for rank, own in enumerate(unusable_rows) for x in own
    )
    summary = _ShardSummary(heights, sum(costs), any(are_free), all(are_dense), rows)
    return Shards(part.zeros(0), part=[part], summary=summary)


class Shards(Wrapper):
    """A matrix distributed by rows. Every rank holds whole vectors, and products are collective."""

    fewest_columns = 64

    def __init__(self, anchor: Tensor, *, part: list[Operator], summary: _ShardSummary) -> None:
        if (part[0].dtype, part[0].device) != (anchor.dtype, anchor.device):
            part = [part[0].to(anchor)]
        super().__init__(anchor, part=part, summary=summary)
        (self.part,) = part
        self._summary = summary
        self.runs_user_code = summary.is_matrix_free
        self.are_all_dense = summary.are_all_dense
        self.unusable = np.array(summary.unusable, dtype=int)
        rank = distributed.get_rank()
        self._made_on = rank, len(summary.heights)
        self.own_rows = slice(sum(summary.heights[:rank]), sum(summary.heights[: rank + 1]))

    @property
    def cost(self) -> float:
        return self._summary.cost

    def times(self, columns: Tensor) -> Tensor:
        result = columns.new_zeros(self.shape[0], columns.shape[1])
        result[self.own_rows] = self.part.times(columns)
        return self.total(result)

    def t_times(self, columns: Tensor) -> Tensor:
        return self.total(self.part.t_times(columns[self.own_rows]).clone())

    def in_single(self) -> Operator:
        narrow = self.part.in_single()
        return Shards(narrow.zeros(0), part=[narrow], summary=self._summary)

    def with_part(self, part: Operator) -> Shards:
        """Return a stored matrix with rows distributed as these are. All ranks must call it."""
        cost = sum(ProcessGroup(shared=True).gather(part.cost))
        summary = replace(self._summary, cost=cost, is_matrix_free=False, are_all_dense=False)
        return Shards(part.zeros(0), part=[part], summary=summary)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state
        is_running = distributed.is_initialized()
        if is_running and (distributed.get_rank(), distributed.get_world_size()) != self._made_on:
            raise ValueError(
                "This A holds the rows of another rank. Call row_shards on each rank, build the "
                "model there, and share only its state_dict."
            )

    @staticmethod
    def total(tensor: Tensor) -> Tensor:
        """Sum `tensor` over the ranks. This may overwrite it."""
        return ProcessGroup(shared=True).sum(tensor)

    def _size(self) -> torch.Size:
        return torch.Size((sum(self._summary.heights), self.part.shape[1]))


def is_sharded(operator: Operator) -> bool:
    """Whether `operator`, or any part of it, is distributed over ranks."""
    return isinstance(operator, Shards) or any(map(is_sharded, operator.parts))
