"""Running the chains: a warm-up that adapts every move, then frozen ones until they have mixed."""

import math
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._nonlinear.problem import InverseProblem
from .._support.errors import IndefiniteError, OutsideSupportError
from .._support.progress import Progress
from .approximation import Approximation
from .diagnostics import Mixing, mixing_of
from .moves import CrankNicolson, Hamiltonian
from .targets import Target

# Four is the customary number of chains for R̂.
CHAINS = 4
# The warm-up adapts the moves after each window of sweeps. It has this many windows if θ is held,
# and twice as many otherwise.
_WINDOW, _WINDOWS = 10, 6
# Chains whose R̂ is above this are still on their way, so they are warmed up again.
_STILL_MOVING = 1.3
# For each stored sample, a run may do this much work, as `Operator.cost`. With the default number
# of samples, that is about a minute. The first stage is always run.
_WORK_EACH = 3e9
# R̂ is found for θ, the mean's coefficients, the total, and at most this many of the unknowns.
_MONITORED = 200
# A start's log density may fall short of the approximation's by this much for each unknown.
_FAR = 10.0
# The step of the differences that give the first proposals of θ, which the warm-up soon replaces.
_PROBE = 0.1


class Hyperspace(Protocol):
    """The coordinates θ (K,) of the hyperparameters, which begin at `start`."""

    start: np.ndarray

    def at(self, theta: np.ndarray) -> AbstractContextManager[InverseProblem]:
        """Put the model at `theta` for a while, and give its parts."""

    def loss(self, theta: np.ndarray) -> float:
        """−log of the prior density of `theta`, where the model is at present."""


class Trace(NamedTuple):
    """Samples of `thetas` (k, chains, K), and of the `unknowns` u and β (k, chains, n + p)."""

    thetas: np.ndarray
    unknowns: Tensor

    def joined(self, later: Trace) -> Trace:
        thetas = np.concatenate([self.thetas, later.thetas])
        return Trace(thetas, torch.cat([self.unknowns, later.unknowns]))

    def part(self, cut: slice) -> Trace:
        return Trace(self.thetas[cut], self.unknowns[cut])


@dataclass
class _Walker:
    """One chain with its own θ; or, if θ is held, all chains as the columns of `x`.

    `loss` is −log of the joint density at the present state, and is kept only if θ moves.
    """

    theta: np.ndarray
    target: Target
    x: Tensor
    loss: float = math.nan
    hamiltonian: Hamiltonian = field(default_factory=Hamiltonian)
    acceptances: list[float] = field(default_factory=list)


class MarkovChains:
    """One run, which stores at least `count` samples.

    Attributes:
        trace: The stored samples.
        mixing: Their diagnostics.
    """

    def __init__(
        self, space: Hyperspace, approximation: Approximation, count: int, rng: np.random.Generator
    ) -> None:
        self._space, self._approximation, self._rng = space, approximation, rng
        self._bar, self._sweeps, self._work = Progress(None, "posterior"), 0, 0.0
        self._acceptances: list[float] = []
        with space.at(space.start) as problem:
            self._problem, target = problem, approximation.target(problem)
            origin = 0 * target.sample(rng, 1)
            self._chains = [_Walker(space.start, target, origin.repeat(1, CHAINS))]
        self._proposals = None
        if approximation.can_move and len(space.start):
            loss = self._loss(space.start, origin)[0]
            self._chains = [_Walker(space.start, target, origin, loss) for _ in range(CHAINS)]
            self._proposals = CrankNicolson(space.start, np.diag(self._widths(self._chains[0])))
        for chain in self._chains:
            self._disperse(chain)
        # The chains need a few hundred samples to show that they have mixed.
        length = max(math.ceil(count / CHAINS), _WINDOW * _WINDOWS)
        try:
            self._run(length, _WORK_EACH * max(count, 1000))
        finally:
            self._bar.close()

    def _disperse(self, chain: _Walker) -> None:
        """Start from a sample of the approximation, so that R̂ can reveal separate modes.

        Where the true density there is far below the approximate one, the start is drawn inwards.
        """
        with self._space.at(chain.theta):
            x, level = (
                chain.target.sample(self._rng, chain.x.shape[1]),
                chain.target.potential(chain.x),
            )
            while (
                is_far := ~((excess := chain.target.potential(x) - level) < _FAR * len(x))
            ).any() and x.any():
                x = x.where(~is_far, x / 2)
        chain.x, chain.loss = x, chain.loss + excess[0].item()

    def _run(self, length: int, budget: float) -> None:
        """Double the run, and thin what is stored, until the chains mix or the work is spent."""
        self._warm_up(None)
        before, thinning = self._work, 1
        self.trace = self._sampled(length, thinning)
        self.mixing = self._diagnosed()
        while not self.mixing.has_converged and 2 * self._work - before < budget:
            if self.mixing.r_hat > _STILL_MOVING:
                self._warm_up(self.trace)
                before = self._work
                self.trace = self._sampled(length, thinning)
            else:
                longer = self.trace.joined(self._sampled(length, thinning))
                self.trace, thinning = longer.part(slice(1, None, 2)), 2 * thinning
            self.mixing = self._diagnosed()

    def _warm_up(self, history: Trace | None) -> None:
        is_exact = self._problem.is_linear_gaussian
        for _ in range(_WINDOWS * (2 if self._proposals else not is_exact)):
            self._acceptances.clear()
            for chain in self._chains:
                chain.acceptances.clear()
            window = self._sampled(_WINDOW, 1, is_kept=False)
            history = window if history is None else history.joined(window)
            recent = history.part(slice(len(history.thetas) // 2, None))
            thetas = np.concatenate(recent.thetas)
            if self._proposals is not None:
                self._proposals = self._proposals.adapted(fmean(self._acceptances), thetas)
            if not is_exact:
                self._renew(thetas.mean(axis=0), recent.unknowns.flatten(0, 1).T)

    def _renew(self, theta: np.ndarray, unknowns: Tensor) -> None:
        """Linearise again over the samples `unknowns` (n + p, k), and adapt the field's steps."""
        with self._space.at(theta) as problem:
            self._approximation = self._approximation.renewed(
                problem, unknowns[: problem.prior.size]
            )
        for chain in self._chains:
            with self._space.at(chain.theta) as problem:
                target = self._approximation.target(problem)
                chain.target, chain.x = target, target.state_of(chain.target, chain.x)
                chain.loss = self._space.loss(chain.theta) + target.potential(chain.x)[0].item()
            chain.hamiltonian = chain.hamiltonian.adapted(fmean(chain.acceptances))

    def _sampled(self, count: int, thinning: int, is_kept: bool = True) -> Trace:
        thetas, unknowns = [], []
        for sweep in range(1, count * thinning + 1):
            stored = [
                self._sweep(chain, is_kept and sweep % thinning == 0) for chain in self._chains
            ]
            if sweep % thinning == 0:
                thetas.append([x.theta for x in self._chains] * (CHAINS // len(self._chains)))
                unknowns.append(torch.cat(stored, dim=1).T)
            self._sweeps += 1
            self._bar.part(sweep / (count * thinning), f"sweep {self._sweeps}")
        return Trace(np.array(thetas), torch.stack(unknowns))

    def _sweep(self, chain: _Walker, is_stored: bool) -> Tensor:
        """Move θ and then the field, and return the unknowns (n + p, k)."""
        if self._proposals is not None:
            theta, ratio = self._proposals.propose(chain.theta, self._rng)
            loss, target = self._loss(theta, chain.x)
            self._acceptances.append(math.exp(min(chain.loss - loss + ratio, 0)))
            if target is not None and self._rng.uniform() < self._acceptances[-1]:
                chain.theta, chain.target, chain.loss = theta, target, loss
        if self._problem.is_linear_gaussian and not is_stored:
            return chain.x
        with self._space.at(chain.theta):
            if self._problem.is_linear_gaussian:
                chain.x, steps = chain.target.sample(self._rng, chain.x.shape[1]), 0
            else:
                chain.x, change, chance, steps = chain.hamiltonian.move(
                    chain.target, chain.x, self._rng
                )
                chain.loss += change[0].item()
                chain.acceptances.append(chance)
            self._work += (steps + 2) * chain.target.step_cost
            return chain.target.unknowns(chain.x)

    def _loss(self, theta: np.ndarray, x: Tensor) -> tuple[float, Target | None]:
        """−log of the joint density of `theta` and one state `x`, and the target at `theta`."""
        with suppress(IndefiniteError, OutsideSupportError), self._space.at(theta) as problem:
            if math.isfinite(of_prior := self._space.loss(theta)):
                target = self._approximation.target(problem)
                self._work += target.build_cost
                if math.isfinite(loss := of_prior + target.potential(x).item()):
                    return loss, target
        return math.inf, None

    def _widths(self, chain: _Walker) -> np.ndarray:
        """(K,) first standard deviations for θ, of at most 1, from second differences."""
        if not math.isfinite(chain.loss):
            raise ValueError("The posterior has no density at the present values. Call fit first.")
        units = _PROBE * np.eye(len(chain.theta))
        sums = [sum(self._loss(chain.theta + y, chain.x)[0] for y in (x, -x)) for x in units]
        curvatures = np.nan_to_num((np.array(sums) - 2 * chain.loss) / _PROBE**2, posinf=_PROBE**-2)
        return np.maximum(curvatures, 1) ** -0.5

    def _diagnosed(self) -> Mixing:
        unknowns, size = self.trace.unknowns, self._problem.prior.size
        link = getattr(self._problem.nonlinearity, "link", None)
        fields = unknowns[..., :size]
        totals = (fields if link is None else link.function(fields)).sum(dim=-1, keepdim=True)
        cells = np.sort(self._rng.permutation(size)[:_MONITORED]).tolist()
        monitored = torch.cat([fields[..., cells], unknowns[..., size:], totals], dim=-1)
        return mixing_of(np.concatenate([monitored.cpu().numpy(), self.trace.thetas], axis=-1))
