"""Variational EM for a noise with latent weights: the updates between steps in θ."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from .._inference.hyperpriors import penalty_of
from .._noise.base import Mixture
from .._support.random import generator
from .._system.regression import Regression
from .._system.system import noise_covariance, noise_offset
from .descent import Limits, State, full_step, trusted_step
from .objective import Objective
from .step import definite

# The weights have settled when an update gains so many nats for each datum, and a step in θ under
# so many times that.
_TOLERANCE, _NEARLY = 1e-4, 5.0
# Rounds; the updates in each; and the fall in an update's gain that ends a round early.
_MAX_ROUNDS, _UPDATES, _SLOWED = 100, 6, 10.0
# Draws behind the posterior variance at each datum, where that is not exact. They stay the same.
_DRAWS = 8
# The squared relative error of the first solves, and of each later correction to them.
_FIRST_ACCURACY, _ACCURACY = 1e-3, 0.1
# The momentum; the largest factor that it extrapolates; and the rise in gain that switches it off.
_MOMENTUM, _MOST_CHANGE, _RESTART = 0.8, 2.0, 1.5
# Relative, of the gain over the noise's parameters.
_GAIN_TOLERANCE = 1e-5
# In log units, for differences of a smooth gradient.
_STEP = 1e-3


class Reweighting:
    """Lowers F over the weights and the noise's parameters, at a fixed posterior of the field."""

    def __init__(self, objective: Objective, mixture: Mixture) -> None:
        self._objective, self._mixture = objective, mixture
        self._own = objective.coordinates.is_of_noise
        self._squares: Tensor | None = None
        self._solved: Tensor | None = None
        self._gain = 0.0

    def settle(self, state: State, limits: Limits) -> Iterator[State]:
        """Alternate updates of the weights with steps in θ."""
        objective, gain = self._objective, math.inf
        tolerance = max(limits.tolerance, _TOLERANCE * len(objective.model.train_targets))
        # Far from the optimum, the probes' own scatter is a nat or two.
        for_theta = _NEARLY * max(tolerance, 0 if state.point.is_exact else 1)
        for _ in range(_MAX_ROUNDS):
            if len(objective.history) + 2 > limits.max_evaluations or state.failure:
                break
            x, first = self._update(trusted_step(objective, state, limits).x, state)
            gain = first
            for _ in range(_UPDATES - 1):
                if gain < max(tolerance, first / _SLOWED):
                    break
                x, gain = self._update(x, state)
            point = objective.evaluate(x, state.effort)
            # The updates set the noise. Two estimates of one slope would pull for ever.
            held = replace(point, gradient=np.where(self._own, 0, point.gradient))
            yield (state := replace(state.moved_to(held, forget=True), gain=gain))
            if gain < tolerance and full_step(objective, state, limits).gain < for_theta:
                yield state.moved_to(point)
                return
        failure = f"The outlier weights still gain {gain:.2g} nats a round. Call fit again."
        yield replace(state, failure=state.failure or failure)

    def _update(self, x: np.ndarray, state: State) -> tuple[np.ndarray, float]:
        """The next x, with the model and its weights moved there; and what plain EM would gain."""
        objective = self._objective
        objective.coordinates.set(x)
        with torch.no_grad():
            self._system = objective.model.system()
        team = self._system.workspace.team
        previous, self._squares = self._squares, team.share(self._expected_squares(state))
        before, squares = self._loss(x, None)[0], self._squares
        moved, loss = self._minimum(x, squares)
        gain = team.agree(before - loss)
        if previous is not None and gain < _RESTART * self._gain:
            # Plain EM crawls where the field can bend to single data, so it gets momentum.
            squares = (
                squares
                * (squares / previous).clamp(1 / _MOST_CHANGE, _MOST_CHANGE).nan_to_num(1)
                ** _MOMENTUM
            )
            moved = self._minimum(moved, squares)[0]
        objective.coordinates.set(moved := team.agree(moved))
        self._mixture.reweigh(squares, self._system.observed)
        objective.route.forget()
        self._gain = gain
        return moved, gain

    def _minimum(self, x: np.ndarray, squares: Tensor) -> tuple[np.ndarray, float]:
        own, moved, level = self._own, x.copy(), self._loss(x, squares)[0]

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            moved[own] = values
            value, gradient = self._loss(moved, squares)
            return value - level, gradient

        if not own.any():
            return moved, level
        bounds = np.transpose([self._objective.region.low, self._objective.region.high])[own]
        best = scipy.optimize.minimize(
            loss, x[own], jac=True, method="L-BFGS-B", bounds=bounds, tol=_GAIN_TOLERANCE
        )
        moved[own] = best.x
        return moved, level + best.fun

    def widen(self, x: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """From F's `hessian` at fixed weights, that when they follow the noise's parameters."""
        if self._squares is None:
            return hessian
        covariance, block = np.linalg.inv(hessian), np.ix_(self._own, self._own)
        for sign, squares in ((1, self._squares), (-1, None)):
            steps = _STEP * np.eye(len(x))[self._own]
            slopes = [self._loss(x + a, squares)[1] - self._loss(x - a, squares)[1] for a in steps]
            bend = np.reshape(slopes, (len(steps),) * 2) / (2 * _STEP)
            covariance[block] += sign * np.linalg.inv(
                definite(bend, np.zeros(len(bend), dtype=bool))
            )
        return np.linalg.inv(definite(covariance, np.ones(len(x), dtype=bool)))

    def _loss(self, x: np.ndarray, squares: Tensor | None) -> tuple[float, np.ndarray]:
        """At the best weights for `squares`; without any, at the present weights."""
        assert self._squares is not None
        with self._objective.coordinates.visiting(x):
            noise, observed = self._system.noise_model, self._system.observed
            if squares is not None:
                loss = self._mixture.least_loss(squares, observed)
            else:
                variances = noise_covariance(noise, observed).diagonal()
                loss = (variances.log() + self._squares / variances).sum() / 2
                loss = loss + noise_offset(noise, observed)
            loss = loss + penalty_of(self._objective.model)
            return loss.item(), self._objective.coordinates.gradient(loss)[self._own]

    @torch.no_grad()
    def _expected_squares(self, state: State) -> Tensor:
        """(m,) each squared residual plus its posterior variance."""
        objective, system = self._objective, self._system
        rows, variances = len(system.data), system.noise.diagonal()
        regression = Regression(system.trends, system.data)
        exactly, width = (
            objective.route.is_exact and objective.route.is_trivial,
            regression.rhs.shape[1],
        )
        if exactly:
            more = system.noise.unit_vectors(slice(0, rows))
        else:
            rng = generator(objective.options.seed)
            signal = system.forward.times(system.prior_sampler(rough=True)(rng, _DRAWS))
            errors = system.noise_model.sampler(system.observed)(rng, _DRAWS)
            more = signal + errors
        rhs = torch.cat([regression.rhs, more], dim=1)
        solve = partial(objective.solve, system, state.point, state.effort)
        # Each update corrects the last one's solutions, so that loose solves add up to tight ones.
        if self._solved is None or objective.route.is_exact:
            self._solved = solve(rhs, _FIRST_ACCURACY * rows)
        else:
            self._solved = self._solved + solve(
                rhs - system.psi.times(self._solved), _ACCURACY * rows
            )
        solved, others = self._solved[:, :width], self._solved[:, width:]
        weights = regression.combine(solved, regression.fit(regression.rhs.T @ solved).weights)
        if exactly:
            spread = variances * (1 - variances * others.diagonal()).clamp_min(0)
        else:
            # What the posterior mean leaves of a draw's signal is what it takes up of its noise.
            spread = (variances[:, None] * others - errors).square().mean(dim=1)
        return (variances * weights) ** 2 + spread.minimum(variances)
