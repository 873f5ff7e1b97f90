"""Variational EM for a noise with latent weights: the updates between steps in θ."""

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from .._inference.trends import FreeTrends
from .._noise.base import Mixture
from .._support.random import generator
from .descent import definite
from .objective import FitObjective

# Draws behind the posterior variance at each datum, where that is not exact. They stay the same.
_DRAWS = 8
# In nats for each datum: the error of their solves, and of the solve for the residuals.
_DRAW_TOLERANCE, _MEAN_TOLERANCE = 1e-2, 1e-6
# In log units, for differences of a smooth gradient.
_STEP = 1e-3


class Reweighting:
    """Lowers F over the weights and the noise's parameters, at a fixed posterior of the field."""

    def __init__(self, objective: FitObjective, mixture: Mixture) -> None:
        self._objective, self._mixture = objective, mixture
        self._own = objective.coordinates.owned_by(objective.model.likelihood)
        self._squares: Tensor | None = None

    def update(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The next x, with the model and its weights moved there; and the least that F fell by."""
        objective, own = self._objective, self._own
        objective.coordinates.set(x)
        self._squares = self._expected_squares()
        before, moved = self._loss(x, reweighed=False)[0], x.copy()

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            moved[own] = values
            value, gradient = self._loss(moved, reweighed=True)
            return value - before, gradient

        if own.any():
            bounds = np.transpose(objective.box)[own]
            moved[own] = scipy.optimize.minimize(
                loss, x[own], jac=True, method="L-BFGS-B", bounds=bounds
            ).x
        gain = -loss(moved[own])[0]
        objective.coordinates.set(moved)
        self._mixture.reweigh(self._squares, objective.model.system().observed)
        objective.forget()
        return moved, gain

    def widen(self, x: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """From F's `hessian` at fixed weights, that when they follow the noise's parameters."""
        if self._squares is None:
            return hessian
        covariance, block = np.linalg.inv(hessian), np.ix_(self._own, self._own)
        for sign, reweighed in ((1, True), (-1, False)):
            steps = _STEP * np.eye(len(x))[self._own]
            slopes = [
                self._loss(x + a, reweighed=reweighed)[1]
                - self._loss(x - a, reweighed=reweighed)[1]
                for a in steps
            ]
            covariance[block] += sign * np.linalg.inv(
                definite(np.reshape(slopes, (len(steps),) * 2) / (2 * _STEP))
            )
        return np.linalg.inv(definite(covariance, 0))

    def _loss(self, x: np.ndarray, *, reweighed: bool) -> tuple[float, np.ndarray]:
        assert self._squares is not None
        with self._objective.coordinates.visiting(x):
            system = self._objective.model.system()
            if reweighed:
                loss = self._mixture.least_loss(self._squares, system.observed)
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
        solved = solver.solve(rhs, _MEAN_TOLERANCE * rows)
        weights = (
            solved[:, 0]
            if free.is_empty
            else solved[:, 0] - solved[:, 1:] @ drift.correction(rhs.T @ solved)
        )
        if objective.is_exact and objective.is_small:
            inverse = solver.solve(system.noise.unit_vectors(slice(0, rows)), 0).diagonal()
            return (variances * weights) ** 2 + variances * (1 - variances * inverse).clamp_min(0)
        rng = generator(objective.mll.options.seed)
        signal = system.forward.times(system.prior.sampler(rough=True)(rng, _DRAWS))
        errors = system.noise_model.sampler(system.observed)(rng, _DRAWS)
        system.workspace.products += _DRAWS
        # What the posterior mean leaves of a draw's signal is what it takes up of its noise.
        left = variances[:, None] * solver.solve(signal + errors, _DRAW_TOLERANCE * rows) - errors
        return (variances * weights) ** 2 + left.square().mean(dim=1).minimum(variances)
