"""The work that a plan is made for, and what follows from it for the price of each part."""

from typing import NamedTuple

from .._preconditioners.projection import REUSES
from .._system.system import System

# Reading A and G in a step costs about as much as this many more columns would. In a fit, they also
# stand for the solves for the mean and the curvature.
_READING = 3
# A solve to a tight tolerance takes about this multiple of the steps of a probe or a sample.
SOLVE_DEPTH = 3
# A cheaper product, as `Operator.cost`, is all overhead, which float32 does not cut.
_WORTH_SINGLE = 3e6
# The values of θ over which what depends on A alone is spread. A fit may change its basis.
_REUSES = {"objective": REUSES, "fit": 3, "solves": 1}


class Workload(NamedTuple):
    """The `columns` that Lanczos would run on at each θ, for a `task`.

    The task is "objective", "fit" or "solves".
    """

    task: str
    columns: int

    @property
    def width(self) -> int:
        """The columns, with those that reading the matrices costs as much as."""
        return self.columns + _READING

    @property
    def depth(self) -> int:
        """The steps that a column takes, over those of a probe."""
        return SOLVE_DEPTH if self.task == "solves" else 1

    @property
    def reuses(self) -> int:
        """The number of times that a basis serves, once it has been pushed through A."""
        return _REUSES[self.task]

    @property
    def factor_reuses(self) -> int:
        """The number of evaluations that a preconditioner's factor serves. Only a fit keeps one."""
        return self.reuses if self.task == "fit" else 1

    def allows_single(self, system: System) -> bool:
        """Whether the steps may run in float32, which about halves their time."""
        return self.task != "objective" and system.psi.cost > _WORTH_SINGLE
