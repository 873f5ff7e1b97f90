"""The accuracy schedule: the probes and the tolerance that each evaluation of a fit gets."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._model.evaluation import Options
from .._optimize.point import Accuracy, Point
from .._planning.cost_model import product_cost
from .._planning.plan import Decision, is_trivial
from .._system.system import System

# Far from the optimum, two probes give a direction. With N probes, θ scatters by at most 1/√N of
# its standard error, so 12 meet the third that the optimiser asks for. It may double them up to 96.
FINE_PROBES, _MAX_PROBES = 12, 96
# A problem is huge if a product costs over a fiftieth of a second, as `Operator.cost`. It gets six
# probes, whose Monte Carlo error is not measured. We report its bound, 1/√6 standard errors.
_HUGE, _HUGE_PROBES = 1e9, 6
# A rough evaluation may be biased by this many nats for each datum, or by this share of the
# predicted decrease, whichever is less. Neither hides a step's effect. The share need not go below
# the last number of nats, which is about the error of two probes on a large problem.
_ROUGH_BIAS, _ROUGH_SHARE, _LEAST_BIAS = 4e-3, 0.1, 10.0
# An accurate one may be biased by this share of its Monte Carlo error, which adds 4 % to its total
# error; and by this share of the root of the least curvature, which moves θ by under a quarter of
# its standard error. Rounding is random and its measure is generous, so it gets the whole root.
_FINE_BIAS, _FINE_SHIFT = 0.3, 0.15
# The solve with the data has this share of that tolerance, in a rough and in an accurate
# evaluation. It is tighter because the gradient is linear in its error.
_TIGHTENING = (0.3, 0.1)
# A direction with a curvature below this, so a standard error of over 30 %, is a ridge.
RIDGE = 10.0
# A preconditioner under which a probe takes this many Lanczos steps is poor.
MANY_STEPS = 6


@dataclass(frozen=True)
class Schedule:
    """That of one model. What the user set in `given` holds throughout.

    Attributes:
        rows: The number of data, in all sets.
        copies: The number of data sets, each of which has the error of the log-determinant.
        probes: Their number in an accurate evaluation, before any doubling.
        can_be_rough: Whether a rough evaluation is any cheaper than an accurate one.
        deviation: The standard deviation of F from one probe, in nats, as last seen.
        flattest: The least curvature, as last seen.
    """

    given: Options
    rows: int
    copies: int
    probes: int
    is_huge: bool
    can_be_rough: bool
    deviation: float = 0.0
    flattest: float = RIDGE

    @classmethod
    def first(cls, given: Options, system: System, decision: Decision) -> Schedule:
        """On a trivial problem probes cost little, so it gets the objective's usual number."""
        is_huge = product_cost(system) > _HUGE and not decision.is_exact
        probes = given.num_probes
        if "num_probes" in given.adaptive and not is_trivial(system):
            probes = _HUGE_PROBES if is_huge else FINE_PROBES
        can_be_rough = bool(given.adaptive) and decision.plan.solver == "lanczos"
        return cls(given, system.batch.numel(), system.copies, probes, is_huge, can_be_rough)

    @property
    def max_doublings(self) -> int:
        is_open = "num_probes" in self.given.adaptive and not self.is_huge
        return int(math.log2(_MAX_PROBES / self.probes)) if is_open else 0

    def after(self, point: Point) -> Schedule:
        """The schedule with what an evaluation has shown."""
        if point.is_exact:
            return replace(self, is_huge=False)
        deviation, flattest = float(point.samples.std(ddof=1)), RIDGE
        if point.curvature is not None:
            flattest = max(np.linalg.eigvalsh(point.curvature.matrix)[0], RIDGE)
        if not point.is_accurate:
            # Two probes may agree by chance.
            deviation = max(deviation, self.deviation / 2)
        return replace(self, deviation=deviation, flattest=flattest)

    def is_fine(self, accuracy: Accuracy) -> bool:
        return accuracy.is_fine or not self.can_be_rough

    def options(self, accuracy: Accuracy) -> Options:
        """The objective's options for an evaluation at that `accuracy`."""
        given, lanczos, is_fine = self.given, self.given.request.lanczos, self.is_fine(accuracy)
        probes = self.probes * 2 ** min(accuracy.doublings, self.max_doublings)
        if "tolerance" in given.adaptive:
            bias = min(_ROUGH_BIAS * self.rows, max(_ROUGH_SHARE * accuracy.decrease, _LEAST_BIAS))
            rounding = 0.0
            if is_fine:
                hidden = _FINE_BIAS * self.deviation / math.sqrt(probes)
                bias = min(hidden, _FINE_SHIFT * math.sqrt(self.flattest))
                rounding = min(hidden, math.sqrt(self.flattest)) / self.copies
            tolerance = max(bias / self.copies, lanczos.tolerance)
            lanczos = replace(
                lanczos, tolerance=tolerance, tightening=_TIGHTENING[is_fine], rounding=rounding
            )
        if "num_probes" in given.adaptive and not is_fine:
            probes = 2
        return replace(given, request=replace(given.request, lanczos=lanczos), num_probes=probes)
