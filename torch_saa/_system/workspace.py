"""What outlasts one θ: A, the resources, and the results that were computed from A alone."""

from dataclasses import dataclass, field, replace

import torch

from .._operators.counting import ProductCounter
from .._operators.operator import Operator
from .._support.cache import Cache
from .._support.memory import available_memory, require_memory
from .._support.process_group import ProcessGroup


@dataclass(frozen=True, eq=False)
class Workspace:
    """It stands for one value of A. When A changes, the model makes a new one, with an empty cache.

    Attributes:
        operator: A (m, n), without the rows that have no datum; or a Jacobian.
        group: The processes that work on the model.
        memory_limit: The user's, in bytes.
        rounding: The relative rounding measured inside a matrix-free A.
        counter: Counts the products with Q, for all workspaces of one model.
        is_trainable: Whether A's functions use tensors that need a gradient.
        layout: For the Jacobian of a link, the workspace of A itself, whose rows see the same
            cells.
        cache: Holds exact functions of A, so that nothing in it can change a result.
    """

    operator: Operator
    group: ProcessGroup
    memory_limit: float
    rounding: float
    counter: ProductCounter = field(default_factory=ProductCounter)
    is_trainable: bool = False
    layout: Workspace | None = None
    cache: Cache = field(default_factory=Cache, init=False)

    @property
    def products(self) -> int:
        """The number of vectors that were pushed through Q so far."""
        return self.counter.products

    @property
    def memory(self) -> float:
        """The bytes that an automatic choice may count on."""
        available = available_memory(self.operator.device, is_one_rank=self.group.shared)
        return min(self.memory_limit, available)

    def require(self, needed: float, task: str, cure: str) -> None:
        """Refuse a `task` that needs more bytes than there are."""
        require_memory(needed, task, cure, self.operator.device, self.memory_limit)

    def differentiable(self) -> Operator:
        """A, tied to its trainable tensors if autograd is on."""
        is_tied = self.is_trainable and torch.is_grad_enabled()
        return self.operator.with_gradients() if is_tied else self.operator

    def with_operator(self, operator: Operator, layout: Workspace | None = None) -> Workspace:
        """The same resources for another A."""
        return replace(self, operator=operator, layout=layout)
