"""The binomial likelihood, for data that are successes out of a known number of trials."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from .._support.inputs import real_vector
from .._support.modes import plain_modes
from .._support.signatures import ArrayLike
from .._support.state import Constants
from .noise import Noise, check_counts, check_rows, observed_rows


class BinomialNoise(Constants, Noise):
    """The likelihood data ~ Binomial(trials, A s), which has no parameter.

    A s is the probability of a success, so give the model `link=(0, 1)` and an A whose rows are
    averages. The data are the numbers of successes.

    Args:
        trials: The number of trials: one for all data, or (m,). It is 1 for presence or absence.

    Raises:
        ValueError: When the model is built, if a number of trials is not a positive integer.

    Example:
        >>> prior, noise = saa.MaternPrior(saa.Grid(3)), saa.BinomialNoise(trials=20)
        >>> model = saa.InverseModel(np.eye(3), [3, 9, 18], prior, likelihood=noise, link=(0, 1))
    """

    trials: Tensor

    @plain_modes
    def __init__(self, trials: ArrayLike) -> None:
        super().__init__()
        self._hold(trials=real_vector(trials, "trials", unchecked=True))

    def covariance(self, observed: Tensor) -> Tensor:
        raise ValueError(
            "The variance of successes depends on the field. Give BinomialNoise to InverseModel "
            "when you build it, and find the probabilities with posterior().predict(A)."
        )

    def hyperparameters(self) -> dict[str, Tensor]:
        return {}

    def check(self, observed: Tensor) -> None:
        if len(self.trials) > 1:
            check_rows(self.trials, "trials", observed)
        trials = self.for_rows(observed).trials
        if not ((trials >= 1) & (trials == trials.round()) & trials.isfinite()).all():
            raise ValueError(
                "trials must be whole numbers of 1 or more. Where there was no trial, make the "
                "datum NaN and pass drop_missing=True."
            )

    def law(self) -> Any:
        return self

    def for_rows(self, observed: Tensor) -> _Proportions:
        """The likelihood of the proportions of successes in the rows that have a datum."""
        if len(self.trials) == 1:
            return _Proportions(self.trials)
        return _Proportions(observed_rows(self.trials, observed.to(self.trials.device)))


@dataclass(frozen=True)
class _Proportions:
    """An `ObservationModel` of the successes over their `trials`, which are (1,) or (m,)."""

    trials: Tensor

    def check_data(self, data: Tensor) -> None:
        check_counts(data, "BinomialNoise", "which are the successes and not their proportions")
        if count := int((data > self.trials.cpu()).sum()):
            raise ValueError(f"{count} of the data exceed their number of trials. Check both.")

    def expected(self, signal: Tensor, observed: Tensor) -> Tensor:
        # Rounding alone can take an average of probabilities a little beyond their range.
        eps = torch.finfo(signal.dtype).eps
        is_inside = (signal - 0.5).abs() < 0.5 + eps**0.5
        return torch.where(is_inside, signal.clamp(eps, 1 - eps), torch.nan)

    def variances(self, expected: Tensor) -> Tensor:
        return expected * (1 - expected) / self.trials

    def losses(self, expected: Tensor, data: Tensor) -> Tensor:
        hits, misses = self.trials * data, self.trials * (1 - data)
        orders = (self.trials + 1).lgamma() - (hits + 1).lgamma() - (misses + 1).lgamma()
        return -orders - torch.xlogy(hits, expected) - torch.xlogy(misses, 1 - expected)

    def predictive(self, expected: np.ndarray, spread: np.ndarray) -> Any:
        # Successes whose probability is beta distributed, with this mean and variance, are
        # beta-binomial. A linear prediction may overshoot 1, and is held half a success below it.
        trials = self.trials.cpu().double().numpy()
        mean = np.minimum(expected, 1 - np.minimum(0.5 / trials, spread**0.5 / 2) - 1e-12)
        size = np.clip(mean * (1 - mean) / np.maximum(spread, 1e-300) - 1, 1, 1e9)
        return scipy.stats.betabinom(trials.astype(int), size * mean, size * (1 - mean))
