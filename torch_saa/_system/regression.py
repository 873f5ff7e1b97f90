"""The one fit of a trend: generalised least squares, under any hyperpriors on its coefficients."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from .._linalg.factorizations import cholesky
from .._support.errors import IndefiniteError, OutsideSupportError
from .._support.random import generator
from .trends import Trends, keep_trends

# Gives −log π(θ), less any added loss terms, for the model as it stands.
Penalty = Callable[[], Tensor | float]

# Part of the data cannot see a coefficient if it holds less than this share of the information on
# it. That is a little above what rounding leaves in float64.
_NO_INFORMATION = 1e-10
# The penalty outside a hyperprior's support, in nats. No β inside a support reaches it.
_OUTSIDE = 1e12
# The step of the differences that give a hyperprior's curvature, in standard errors of β.
_STEP = 1e-2


class TrendFit(NamedTuple):
    """β (p,) and a `root` (p, p) of its covariance; then the same as weights of the columns."""

    coefficients: Tensor
    root: Tensor
    weights: Tensor
    weights_root: Tensor


class Regression:
    """The problem min over β of ‖data − A μ‖² in the norm of Ψ⁻¹.

    Ordinary least squares first takes out the bulk, and the columns of A X are made orthogonal and
    as long as what is left. So the solves with `rhs` (m, 1 + p) all need the same accuracy, and a
    large mean cancels nothing. A `form` is rhsᵀ Ψ⁻¹ rhs.

    The B columns of a batch of `data` (m, B) share β. So it is fitted to their mean, and `rhs` has
    their B departures from that as further columns.

    The first fit multiplies the rows by any `damping` (m,), so that neither an outlier nor a datum
    in larger units can pass for the bulk.
    """

    def __init__(self, trends: Trends, data: Tensor, damping: Tensor | None = None) -> None:
        self.trends = trends
        data = data[:, None] if data.ndim == 1 else data
        if data.shape[1] > 1 and data.isnan().any():
            raise ValueError(
                "The data sets have different gaps, which only fit, mll(model(), data) and "
                "reconstruct accept. Give the model one set with set_train_data."
            )
        self._copies, self._width = data.shape[1], 1 + trends.count
        residual = data.mean(dim=1) - trends.seen_fixed
        departures = data - data.mean(dim=1, keepdim=True) if self._copies > 1 else data[:, :0]
        if not trends.count:
            self._triangle, self._bulk = data.new_zeros(0, 0), data.new_zeros(0)
            self.rhs = torch.cat([residual[:, None], departures], dim=1)
            return
        is_damped = damping is not None
        damping = torch.ones_like(residual) if damping is None else damping
        basis, triangle = torch.linalg.qr(damping[:, None] * trends.seen_design)
        along = basis.T @ (damping * residual)
        basis = trends.seen_design @ triangle.inverse() if is_damped else basis
        left = residual - basis @ along
        lengths = ((damping * x.detach()).norm().item() for x in (left, residual))
        length = next(filter(None, lengths), 1.0)
        self._triangle, self._bulk = triangle / length, along / length
        self.rhs = torch.cat([left[:, None], basis * length, departures], dim=1)

    @torch.no_grad()
    def fit(
        self, form: Tensor, penalty: Penalty | None = None, whole: Tensor | None = None
    ) -> TrendFit:
        """The best β. If `form` is of part of the data, `whole` (p,) is its diagonal for all."""
        if not self.trends.count:
            return TrendFit(self._bulk, self._triangle, self._bulk, self._triangle)
        form = self._copies * form[: self._width, : self._width]
        information = form[1:, 1:]
        sizes = (information.diagonal() if whole is None else whole).sqrt()
        values, vectors = torch.linalg.eigh((information / sizes / sizes[:, None]).nan_to_num(0))
        if whole is None and not values[0] > 0:
            raise IndefiniteError
        # What this part of the data cannot see is held.
        is_held = values < (0 if whole is None else _NO_INFORMATION)
        root = vectors / sizes[:, None] * values.rsqrt().masked_fill(is_held, 0)
        start = torch.zeros_like(self._bulk) if whole is None else self.present_weights()
        weights = start + root @ (root.T @ (form[1:, 0] - information @ start))
        if penalty is not None:
            shift, shrinkage = self._under_hyperpriors(weights, root, penalty)
            weights, root = weights + root @ shift, root @ shrinkage
        for normal, least in self.trends.bounds:
            # The nearest point within a bound, in the metric of the coefficients' covariance.
            direction = normal @ self._unscaled(root)
            shortfall = (least - normal @ self._coefficients(weights)).clamp_min(0)
            weights = (
                weights + root @ (direction * shortfall / direction.square().sum()).nan_to_num()
            )
        return TrendFit(self._coefficients(weights), self._unscaled(root), weights, root)

    def with_gradient(self, best: TrendFit, form: Tensor) -> TrendFit:
        """`best`, made differentiable in `form` and the data by the implicit function theorem."""
        if not (self.trends.count and form.requires_grad):
            return best
        # A Newton step from the optimum has the value zero, and the derivative of the optimum.
        gradient = self._copies * self.combine(form[1 : self._width], best.weights)
        step = best.weights_root @ (best.weights_root.T @ (gradient - gradient.detach()))
        weights = best.weights + step
        return best._replace(coefficients=self._coefficients(weights), weights=weights)

    def present_weights(self) -> Tensor:
        """(p,) the weights that stand for β as it is."""
        return self.weights_of(self.trends.coefficients)

    def weights_of(self, coefficients: Tensor) -> Tensor:
        """(p,) those that stand for this β."""
        return self._triangle @ coefficients - self._bulk

    @staticmethod
    def combine(columns: Tensor, weights: Tensor) -> Tensor:
        """(k,) what a linear map makes of the mean residual, from what it makes of `rhs`."""
        return columns[:, 0] - columns[:, 1 : 1 + len(weights)] @ weights

    def combine_each(self, columns: Tensor, weights: Tensor) -> Tensor:
        """(k, B) likewise, of each residual."""
        of_mean = self.combine(columns, weights)[:, None]
        return of_mean + columns[:, self._width :] if self._copies > 1 else of_mean

    def misfit(self, form: Tensor, weights: Tensor) -> Tensor:
        """rᵀ Ψ⁻¹ r, summed over a batch."""
        of_mean = self.combine(self.combine(form, weights)[None], weights)[0]
        return self._copies * of_mean + form.diagonal()[self._width :].sum()

    def information_logdet(self, form: Tensor) -> Tensor:
        """logdet((A X)ᵀ Ψ⁻¹ A X), which the restricted likelihood adds."""
        information = self._copies * form[1 : self._width, 1 : self._width]
        diagonal = cholesky(information).diagonal() * self._triangle.diagonal()
        return 2 * diagonal.abs().log().sum()

    def _unscaled(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._triangle, columns, upper=True)

    def _coefficients(self, weights: Tensor) -> Tensor:
        return self._unscaled((self._bulk + weights)[:, None])[:, 0]

    def _under_hyperpriors(
        self, best: Tensor, root: Tensor, penalty: Penalty
    ) -> tuple[Tensor, Tensor]:
        """How far the optimum moves, in standard errors, and the matrix by which those shrink."""
        trends, count = self.trends, len(best)
        shift, shrinkage = np.zeros(count), np.eye(count)

        def total(u: np.ndarray) -> float:
            values = self._coefficients(best + root @ best.new_tensor(u))
            keep_trends(trends.fitted(values, values))
            return _bounded(penalty)

        def second_difference(a: np.ndarray, b: np.ndarray) -> float:
            return sum(i * j * total(shift + i * a + j * b) for i in (1, -1) for j in (1, -1))

        if _bounded(penalty) == 0 and not isinstance(penalty(), Tensor):
            return best.new_tensor(shift), best.new_tensor(shrinkage)
        before = [(x, x.coefficients.detach().reshape(-1).clone()) for x in trends.parts]
        try:
            away = generator(0).uniform(1, 2, count)
            if not total(away) == total(-away) == total(shift):
                options = {"xtol": 1e-9, "ftol": 1e-13}
                shift = scipy.optimize.minimize(
                    lambda u: total(u) + u @ u / 2, shift, method="Powell", options=options
                ).x
                steps = _STEP * np.eye(count)
                bends = np.array([[second_difference(a, b) for a in steps] for b in steps])
                # At the edge of a support the differences mean nothing.
                bends *= np.abs(bends).max() < _OUTSIDE / 2
                values, vectors = np.linalg.eigh(bends / (2 * _STEP) ** 2)
                shrinkage = vectors / np.sqrt(1 + np.maximum(values, 0))
        finally:
            for trend, coefficients in before:
                trend.assign(coefficients)
        return best.new_tensor(shift), best.new_tensor(shrinkage)


def _bounded(penalty: Penalty) -> float:
    try:
        return float(penalty())
    except OutsideSupportError as error:
        return _OUTSIDE * (1 + math.log1p(error.distance))
