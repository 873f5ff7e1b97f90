"""Spending on each evaluation only what the next step needs."""

import math
from dataclasses import replace

import numpy as np

from .._inference.objective import Options
from .._preconditioners.base import Factor, Preconditioner
from .._preconditioners.choice import factor_of
from .._solvers.base import Solver
from .._solvers.system import System
from .descent import RIDGE, Point

# Far from the optimum two probes give a direction. With N, θ scatters by its error / √N at most.
_FAR_PROBES, _NEAR_PROBES, _MAX_PROBES = 2, 12, 96
# In nats to gain: after a step from here, two probes are too few to show what is left.
_NEAR_GAIN = 10.0
# Far away, the bias of F in nats for each datum, and the data solve's tolerance beside it.
_FAR_BIAS, _FAR_TIGHTENING = 4e-3, 0.3
# Near, the bias as a share of F's scatter, and of the root of the least curvature. The latter keeps
# what truncation does to θ under a quarter of its error. The data solve then does less still.
_NEAR_BIAS, _NEAR_SHIFT, _NEAR_TIGHTENING = 0.3, 0.15, 0.1
# A factor is kept only while θ moves less than this (in log units), and it needs many steps anyway.
_STALE, _MANY_STEPS = 0.7, 6
# A good factor is kept for shorter moves, if it costs a fifth of a second (as `Operator.cost`).
_FRESH, _COSTLY = 0.25, 8e9


class Effort:
    """The probes, the tolerance and the factor of each iterative evaluation in one fit.

    If the problem `is_small`, probes cost little, and the last steps get the usual number.

    Attributes:
        epoch: Changes whenever F̂ jumps, so that values and gradients no longer share their noise.
    """

    def __init__(self, options: Options, rows: int, is_small: bool) -> None:
        self._options, self._rows = options, rows
        self.is_near, self.epoch = not options.adaptive, 0
        self._probes = (
            _NEAR_PROBES
            if "num_probes" in options.adaptive and not is_small
            else options.num_probes
        )
        self._scatter = self._steps = self._work = 0.0
        self._kept: tuple[Preconditioner | None, np.ndarray, Factor] | None = None
        self._was_stale, self._flattest = False, RIDGE

    @property
    def columns(self) -> int:
        """Lanczos runs that share one factor, for choosing a preconditioner."""
        return self._probes + 4

    @property
    def could_be_faster(self) -> bool:
        """Whether to choose a preconditioner again: if that is cheap, or the steps are many."""
        return self._kept is not None and (
            self._steps >= _MANY_STEPS or self._kept[2].cost < _COSTLY
        )

    def solver(self, system: System, x: np.ndarray) -> Solver:
        """For the evaluation at `x`."""
        return self._current().iterative_solver(system, lambda *made: self._factor(x, *made))

    def note(self, point: Point, system: System, steps: float) -> None:
        """Learn from an evaluation, whose probes took so many `steps`."""
        latest = float(point.samples.std(ddof=1))
        self._scatter = latest if self.is_near else max(latest, self._scatter / 2)
        if point.curvature is not None:
            self._flattest = max(np.linalg.eigvalsh(point.curvature)[0], RIDGE)
        self._steps, self._work = steps, steps * system.psi.cost

    def approach(self, gain: float) -> None:
        """Turn to full accuracy if only `gain` nats are left."""
        if not self.is_near and gain < _NEAR_GAIN:
            self.is_near, self.epoch = True, self.epoch + 1

    def forget(self) -> None:
        """Start a new epoch, with a new factor."""
        self._kept, self.epoch = None, self.epoch + 1

    def add_probes(self) -> bool:
        """Double the probes, if the user left that open. Returns whether it did."""
        if "num_probes" not in self._options.adaptive or self._probes >= _MAX_PROBES:
            return False
        self._probes, self.epoch = 2 * self._probes, self.epoch + 1
        return True

    def _current(self) -> Options:
        options, lanczos = self._options, self._options.strategy.lanczos
        few = "num_probes" in options.adaptive and not self.is_near
        if "tolerance" in options.adaptive and self.is_near:
            bias = _NEAR_BIAS * self._scatter / math.sqrt(self._probes)
            bias = max(min(bias, _NEAR_SHIFT * math.sqrt(self._flattest)), lanczos.tolerance)
            lanczos = replace(lanczos, tolerance=bias, tightening=_NEAR_TIGHTENING)
        elif "tolerance" in options.adaptive:
            bias = max(_FAR_BIAS * self._rows, lanczos.tolerance)
            lanczos = replace(lanczos, tolerance=bias, tightening=_FAR_TIGHTENING)
        if few and self._steps >= _MANY_STEPS:
            # Under so poor a factor it would remove little, for much work.
            lanczos = replace(lanczos, control_variate=False)
        strategy = replace(options.strategy, lanczos=lanczos)
        return replace(options, strategy=strategy, num_probes=_FAR_PROBES if few else self._probes)

    def _factor(
        self, x: np.ndarray, preconditioner: Preconditioner | None, system: System
    ) -> Factor:
        if self._kept is not None:
            maker, made_at, factor = self._kept
            moved = np.abs(x - made_at).max(initial=0)
            # A move of δ costs up to δ times more steps.
            pays = factor.cost > moved * self._work * self._current().num_probes
            reach = _STALE if self._steps >= _MANY_STEPS else _FRESH * (factor.cost > _COSTLY)
            if maker == preconditioner and moved < reach and pays:
                self._was_stale = True
                return factor
            self.epoch += self._was_stale or maker != preconditioner
        self._kept, self._was_stale = None, False
        self._kept = preconditioner, x, factor_of(preconditioner, system)
        return self._kept[2]
