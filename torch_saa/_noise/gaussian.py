"""Gaussian noise whose covariance is known up to a scale factor."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from torch import Tensor

from .._operators.matrices import Diagonal
from .._operators.operator import Operator
from .._operators.psi import Congruence
from .._support.constraints import (
    is_unstarted,
    mark_unstarted,
    needs_start,
    register_positive,
    set_positive,
    start_positive,
    warn_of_cut_hyperparameter,
)
from .._support.graphs import Live
from .._support.inputs import option, positive_vector, real_vector
from .._support.modes import plain_modes
from .._support.signatures import ArrayLike, MatrixLike
from .._support.state import Constants
from .._support.tables import label_index, stated_order
from .known import KnownCovariance
from .noise import Noise, check_labels, check_rows, observed_rows


class _Variances(Constants, Module):
    """The noise variances, weights and groups, which GPyTorch expects under `noise_covar`.

    The parameter is stored in the order of the sorted labels. `noise` presents it in the order of
    an ordered categorical, if the labels are one.
    """

    _first_weights: Tensor | None
    groups: Tensor | None
    raw_noise: Tensor
    raw_noise_constraint: Any
    complex_count = 0

    @plain_modes
    def __init__(self, weights: Any, labels: Any) -> None:
        super().__init__()
        self._live = Live.of(weights)
        if weights is not None:
            # The model checks the values later, since it may drop some rows.
            given = weights if self._live is None else self._live.read()
            weights = real_vector(given, "weights", unchecked=True)
        groups = None if labels is None else label_index(labels, "groups")
        self._order = [] if groups is None else stated_order(labels, groups)
        self._hold(_first_weights=weights, groups=groups)
        register_positive(self, "raw_noise", () if groups is None else (int(groups.max()) + 1,))

    @property
    def weights(self) -> Tensor | None:
        if self._live is None or self._first_weights is None:
            return self._first_weights
        return self._live.like(self._first_weights, "weights")

    def on_rows(self, values: Tensor, observed: Tensor) -> Tensor:
        """(m, ...) the per-datum `values` of the rows in use."""
        return observed_rows(self.for_each_row(values), observed)

    def for_each_row(self, values: Tensor) -> Tensor:
        """`values`, each of them twice if they are given for complex data."""
        return values.repeat_interleave(2, dim=0) if len(values) == self.complex_count else values

    @property
    def by_sorted_label(self) -> Tensor:
        return self.raw_noise_constraint.transform(self.raw_noise)

    @property
    def noise(self) -> Tensor:
        return self.by_sorted_label[self._order] if self._order else self.by_sorted_label

    @noise.setter
    def noise(self, value: Any) -> None:
        warn_of_cut_hyperparameter(value, "The noise variance", self)
        values = positive_vector(value, "The noise variance")
        if len(values) == len(self._order):
            values = values[np.argsort(self._order).tolist()]
        set_positive(self, "raw_noise", values, "The noise variance")


class GaussianNoise(Noise):
    """Gaussian noise with the covariance R = variance × diag(weights).

    The `weights` are relative *variances*. That is the reverse of weighted least squares, where a
    weight is an inverse variance: here a datum with a larger weight counts for less. For known
    standard errors σ, pass `weights=σ**2`.

    This is a GPyTorch likelihood, but its variance has no lower bound other than zero.

    Args:
        variance: The start value, in squared units of the data: one number, or one for each group.
            By default it is estimated from the data.
        weights: The known relative variances (m,). A tensor that needs a gradient gets one. So does
            the result of a function without arguments, which is called at each use.
        groups: Labels (m,). Each distinct label gets its own variance, in sorted order or in that
            of an ordered categorical. A row without a datum needs no label.
        fixed: If true, the variance is known and is not learned. With `weights` or `covariance` it
            then defaults to 1.
        covariance: A known (m, m) matrix, dense or sparse, so that R = variance × covariance. Any
            weights and group variances scale its rows and columns by their square roots.

    Raises:
        ValueError: If a variance is not positive.

    Example:
        >>> standard_errors = np.array([0.1, 0.1, 0.5])
        >>> known = saa.GaussianNoise(weights=standard_errors**2, fixed=True)
        >>> by_instrument = saa.GaussianNoise(groups=["old", "old", "new"])
    """

    @plain_modes
    def __init__(
        self,
        variance: ArrayLike | None = None,
        *,
        weights: ArrayLike | Callable[[], Tensor] | None = None,
        groups: ArrayLike | None = None,
        fixed: bool = False,
        covariance: MatrixLike | None = None,
    ) -> None:
        is_stated = weights is not None or covariance is not None
        fixed = option(fixed, "fixed", (False, True))
        if fixed and variance is None and is_stated:
            variance = 1.0
        super().__init__()
        self.noise_covar = _Variances(weights, groups)
        self._known = None if covariance is None else KnownCovariance(covariance)
        self.noise = 1.0 if variance is None else variance
        if variance is None:
            mark_unstarted(self.noise_covar.raw_noise)
        self.noise_covar.raw_noise.requires_grad_(not fixed)

    def covariance(self, observed: Tensor) -> Operator:
        variances = self._variances(observed)
        if self._known is None:
            return variances
        return Congruence(
            variances.converted(torch.sqrt), self._known.on(observed, variances.scale)
        )

    def hyperparameters(self) -> dict[str, Tensor]:
        return {"noise": self.noise_covar.noise}

    def roles(self) -> dict[str, str]:
        return {"noise": "noise"}

    def check(self, observed: Tensor) -> None:
        own = self.noise_covar
        if own.weights is not None:
            check_rows(own.for_each_row(own.weights), "weights", observed)
            positive_vector(own.on_rows(own.weights.cpu(), observed.cpu()), "weights")
        if own.groups is not None:
            check_labels(own.for_each_row(own.groups), observed)
        if self._known is not None:
            self._known.check(observed)

    def take_complex_data(self, count: int) -> None:
        self.noise_covar.complex_count = count

    def start(self, errors: Tensor, observed: Tensor, *, everything: bool = False) -> None:
        own = self.noise_covar
        if is_unstarted(own.raw_noise) and not own.raw_noise.requires_grad:
            raise ValueError("GaussianNoise(fixed=True) needs the variance, or weights.")
        if not needs_start(own.raw_noise, everything):
            return
        squares = errors.square() / (
            1 if own.weights is None else own.on_rows(own.weights, observed)
        )
        if self._known is not None:
            squares = squares / self._known.on(observed, squares).diagonal()
        level = squares.mean()
        if own.groups is not None:
            # Each group starts from its own rows, since groups may be in different units.
            index, zeros = own.on_rows(own.groups, observed), torch.zeros_like(own.raw_noise)
            means = zeros.index_add(0, index, squares) / zeros.index_add(0, index, squares**0)
            level = torch.where(means > 0, means, level)
        start_positive(own, "raw_noise", level)

    def _variances(self, observed: Tensor) -> Diagonal:
        own = self.noise_covar
        scale = (
            own.noise[None]
            if own.groups is None
            else own.by_sorted_label[own.on_rows(own.groups, observed)]
        )
        order = int(observed.sum())
        if (weights := own.weights) is None:
            return Diagonal(scale, order=order)
        if (weights := own.on_rows(weights, observed)).requires_grad:
            return Diagonal(scale * weights, order=order)
        return Diagonal(scale, weights, order=order)

    def _set_variance(self, value: Any) -> None:
        self.noise_covar.noise = value
