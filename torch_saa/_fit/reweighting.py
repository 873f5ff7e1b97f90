"""Variational EM for a noise with latent weights: the updates between steps in θ."""

import math
from dataclasses import replace

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from .._inference.trends import FreeTrends
from .._noise.base import Mixture
from .._support.random import generator
from .descent import Descent, definite
from .objective import FitObjective
from .search import Search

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

    def __init__(self, objective: FitObjective, mixture: Mixture) -> None:
        self._objective, self._mixture = objective, mixture
        self._own = objective.coordinates.owned_by(objective.model.likelihood)
        self._squares: Tensor | None = None
        self._solved: Tensor | None = None
        self._gain = 0.0

    def settle(self, search: Search, descent: Descent) -> str:
        """Alternate updates of the weights with steps in θ. Returns any failure."""
        objective, gain = self._objective, math.inf
        tolerance = max(search.tolerance, _TOLERANCE * len(objective.model.train_targets))
        # Far from the optimum, the probes' own scatter is a nat or two.
        for_theta = _NEARLY * max(tolerance, 0 if objective.is_exact else 1)
        for _ in range(_MAX_ROUNDS):
            if not search.affords(2) or objective.failure_at(descent.best.x):
                break
            x, first = self._update(descent.proposal())
            gain = first
            for _ in range(_UPDATES - 1):
                if gain < max(tolerance, first / _SLOWED):
                    break
                x, gain = self._update(x)
            search.bar.show(
                f"outlier weights, evaluation {len(objective.history)}", gain, tolerance
            )
            search.best_x = x
            search.keep_basis_fresh()
            point = objective.evaluate(x)
            # The updates set the noise. Two estimates of one slope would pull for ever.
            descent.move(
                replace(point, gradient=np.where(self._own, 0, point.gradient)), forget=True
            )
            if gain < tolerance and descent.remaining_gain() < for_theta:
                descent.move(point)
                return ""
        return f"The outlier weights still gain {gain:.2g} nats a round. Call fit again."

    def _update(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The next x, with the model and its weights moved there; and what plain EM would gain."""
        objective, team = self._objective, self._objective.model.system().workspace.team
        objective.coordinates.set(x)
        previous, self._squares = self._squares, team.share(self._expected_squares())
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
        self._mixture.reweigh(squares, objective.model.system().observed)
        objective.forget()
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
        bounds = np.transpose(self._objective.box)[own]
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
            covariance[block] += sign * np.linalg.inv(
                definite(np.reshape(slopes, (len(steps),) * 2) / (2 * _STEP))
            )
        return np.linalg.inv(definite(covariance, 0))

    def _loss(self, x: np.ndarray, squares: Tensor | None) -> tuple[float, np.ndarray]:
        """At the best weights for `squares`; without any, at the present weights."""
        assert self._squares is not None
        with self._objective.coordinates.visiting(x):
            system = self._objective.model.system()
            if squares is not None:
                loss = self._mixture.least_loss(squares, system.observed)
            else:
                variances = system.noise.diagonal()
                loss = (
                    variances.log() + self._squares / variances
                ).sum() / 2 + system.noise_penalty()
            loss = loss + system.penalty()
            return loss.item(), self._objective.coordinates.gradient(loss)[self._own]

    @torch.no_grad()
    def _expected_squares(self) -> Tensor:
        """(m,) each squared residual plus its posterior variance."""
        objective = self._objective
        system = objective.model.system()
        solver, rows = objective.solver(system), len(system.data)
        variances, free = system.noise.diagonal(), FreeTrends(system)
        rhs = system.residual(free.fixed)[:, None] if free.is_empty else (drift := free.drift()).rhs
        exactly, width = objective.is_exact and objective.is_small, rhs.shape[1]
        if not exactly:
            rng = generator(objective.mll.options.seed)
            signal = system.forward.times(system.prior.sampler(rough=True)(rng, _DRAWS))
            errors = system.noise_model.sampler(system.observed)(rng, _DRAWS)
            system.workspace.products += _DRAWS
            rhs = torch.cat([rhs, signal + errors], dim=1)
        # Each update corrects the last one's solutions, so that loose solves add up to tight ones.
        if self._solved is None or objective.is_exact:
            self._solved = solver.solve(rhs, _FIRST_ACCURACY * rows)
        else:
            left = rhs - system.push(self._solved) - system.noise.times(self._solved)
            self._solved = self._solved + solver.solve(left, _ACCURACY * rows)
        weights = self._solved[:, 0]
        if not free.is_empty:
            solved = self._solved[:, :width]
            weights = weights - solved[:, 1:] @ drift.correction(rhs[:, :width].T @ solved)
        if exactly:
            inverse = solver.solve(system.noise.unit_vectors(slice(0, rows)), 0).diagonal()
            spread = variances * (1 - variances * inverse).clamp_min(0)
        else:
            # What the posterior mean leaves of a draw's signal is what it takes up of its noise.
            spread = (variances[:, None] * self._solved[:, width:] - errors).square().mean(dim=1)
        return (variances * weights) ** 2 + spread.minimum(variances)
