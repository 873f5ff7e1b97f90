"""Running the chains in ever longer stages, until one shows that they have mixed."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._support.progress import Progress
from .gibbs import CHAINS, Chains, Gibbs

# Sweeps that are dropped in any case, those of the first stage, and the growth of the stages.
_WARM_UP, _FIRST_STAGE, _GROWTH = 40, 60, 1.5
# The most split R̂; and a drift between the halves of a stage, in log b and in the log of a noise
# variance, that does not matter whatever R̂ says.
_MOST_R_HAT, _SLIGHT_DRIFT = 1.1, (0.15, 0.03)
# Where regions are exactly flat, b falls without end. The field must then have settled so far;
# and further if the chains move together, which beyond such a `Stage.common_drift` is no chance.
_SETTLED_R_HAT, _COMMON_DRIFT = (1.05, 1.03), 1.2
# The steps of a solve rise from so many, until their last quarter gains under such a share. With
# few unknowns, steps cost little.
_FIRST_STEPS, _MOST_LEFT, _FEW_UNKNOWNS = 20, (0.025, 0.004), 2000


@dataclass(frozen=True)
class Stage:
    """Of c chains.

    Attributes:
        end: Their last state.
        draws: (k, n) from every `thinning` sweeps.
        mean: (n,) over every sweep.
        logs: (sweeps, 1 + g, c) of b and of the noise variances.
        r_hat: The split R̂ of the field, from the variances summed over its cells.
        common_drift: The variance between its halves over that between the chains. 1 by chance.
        steps: Of each solve.
        left: The mean result of `Gibbs.sweep`.
    """

    end: Chains
    draws: Tensor
    thinning: int
    mean: Tensor
    logs: np.ndarray
    r_hat: float
    common_drift: float
    steps: int
    left: float

    @property
    def independent_draws(self) -> float:
        return min(len(self.draws), 2 * CHAINS / max(self.r_hat**2 - 1, 1e-9))

    @property
    def is_drifting(self) -> np.ndarray:
        """(1 + g,) for b and for each noise variance."""
        halves = np.stack(np.split(self.logs, 2))
        means = halves.mean(axis=1)
        between, within = means.var(axis=(0, 2), ddof=1), halves.var(axis=1).mean(axis=(0, 2))
        slight = np.repeat(_SLIGHT_DRIFT, [1, len(between) - 1])
        is_large = np.abs((means[1] - means[0]).mean(axis=1)) > slight
        return is_large & (between > (_MOST_R_HAT**2 - 1) * within)

    def doubt(self, most_left: float) -> str:
        """What shows that the draws are not right yet; empty if nothing does."""
        of_scale, *of_noise = self.is_drifting
        settled = _SETTLED_R_HAT[self.common_drift > _COMMON_DRIFT]
        if not self.r_hat < (settled if of_scale else _MOST_R_HAT):
            return f"They disagree on the field: their split R-hat is {self.r_hat:.2f}."
        if any(of_noise):
            return "The noise variance is still drifting. If you know it, fix it."
        return f"Solves of {self.steps} steps are too short." if self.left > most_left else ""


class Run:
    """At most so many `sweeps` with so many `steps` each, which keep `count` draws or more.

    Attributes:
        stage: The last, which alone gives the results.
        failure: Why the chains cannot be trusted; empty if they can.
        trace: (sweeps, 1 + g) the chains' mean of `Stage.logs`, from the start.
    """

    def __init__(self, gibbs: Gibbs, sweeps: int, steps: int, count: int, bar: Progress) -> None:
        self.gibbs, self._bar, self._most_steps = gibbs, bar, steps
        self.trace: list[np.ndarray] = []
        chains = gibbs.start()
        self._most_left = _MOST_LEFT[len(chains.fields) < _FEW_UNKNOWNS]
        try:
            warm_up = max(min(_WARM_UP, sweeps // 2), 4)
            self.stage = self._run(chains, warm_up, min(_FIRST_STEPS, steps), 1, is_warm_up=True)
            length = max(_FIRST_STAGE, count / CHAINS)
            while True:
                length = max(min(length, sweeps - len(self.trace)), count / CHAINS, 4)
                self.stage = self._run(self.stage.end, length, self._next_steps(), count)
                self.failure = self.stage.doubt(self._most_left)
                if not self.failure or sweeps - len(self.trace) < length:
                    break
                length *= _GROWTH if self.stage.doubt(math.inf) else 1
        finally:
            bar.close()

    def further_draws(self, count: int) -> Tensor:
        """(count, n) from where the chains ended."""
        stage, chains, draws = self.stage, self.stage.end, []
        for sweep in range(math.ceil(count / CHAINS) * stage.thinning):
            chains = self.gibbs.sweep(chains, stage.steps)[0]
            draws += [] if (sweep + 1) % stage.thinning else [chains.fields.T]
        return torch.cat(draws)[:count]

    def _next_steps(self) -> int:
        excess = self.stage.left / self._most_left
        growth = np.clip(excess**0.75, _GROWTH, 4) if excess > 1 else 1
        return min(round(self.stage.steps * growth), self._most_steps)

    def _run(
        self, chains: Chains, length: float, steps: int, count: int, is_warm_up: bool = False
    ) -> Stage:
        half = math.ceil(length / 2)
        thinning = int(np.clip(2 * half * CHAINS // count, 1, 2 * half))
        origin = chains.fields.mean(dim=1, keepdim=True)
        # For each half and chain, the first two moments about the origin.
        moments = chains.fields.new_zeros(2, 2, *chains.fields.shape)
        draws, logs, left = [], [], 0.0
        for sweep in range(2 * half):
            chains, share = self.gibbs.sweep(chains, steps, is_warm_up)
            departures, left = chains.fields - origin, left + share / (2 * half)
            moments[0, sweep // half].add_(departures, alpha=1 / half)
            moments[1, sweep // half].addcmul_(departures, departures, value=1 / half)
            logs.append(torch.cat([chains.scales[None], chains.variances]).log().cpu().numpy())
            self.trace.append(logs[-1].mean(axis=1))
            draws += [] if (sweep + 1) % thinning else [chains.fields.T]
            self._bar.show(f"sweep {len(self.trace)}")
        between = moments[0].var(dim=(0, 2)).sum()
        within = (moments[1] - moments[0].square()).mean(dim=(0, 2)).sum()
        mean = origin[:, 0] + moments[0].mean(dim=(0, 2))
        r_hat = (1 + between / within).sqrt().item()
        of_halves = CHAINS * moments[0].mean(dim=2).var(dim=0).sum()
        drift = (of_halves / moments[0].var(dim=2).mean(dim=0).sum()).item()
        kept = torch.cat(draws)
        return Stage(chains, kept, thinning, mean, np.array(logs), r_hat, drift, steps, left)
