"""Cross-validation: whether the model predicts data that it has not seen, with honest errors."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from .._solvers.choice import Strategy
from .._solvers.lanczos import LanczosOptions
from .._support.inputs import instance, integer, label_index
from .._support.modes import plain_modes
from .._support.random import generator
from .conditioning import PosteriorOptions
from .held_out import HeldOut, held_out
from .model import InverseModel
from .trends import FreeTrends

_Z_95 = 1.959964
# Beside the information in all the data, less than this share on a coefficient is none.
_NO_INFORMATION = 1e-10


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """The outcome of `cross_validate`. Prints as a table.

    Attributes:
        rmse: Of the held-out errors, in the data's units.
        coverage: The share of the data inside their 95 % intervals.
        log_score: The mean log density of a held-out datum, in nats. Higher is better.
        z_scores: (m,) standard normal if the model is right, in the order of `train_targets`.
        errors: (m,) each datum less its prediction.
    """

    rmse: float
    coverage: float
    log_score: float
    z_scores: Tensor
    errors: Tensor

    def __repr__(self) -> str:
        squares = self.z_scores.square()
        rows = (
            ("RMSE", f"{self.rmse:.4g}", ""),
            ("median absolute error", f"{self.errors.abs().median():.4g}", ""),
            ("log score (nats)", f"{self.log_score:.4g}", ""),
            ("95 % coverage", f"{self.coverage:.1%}", "95.0%"),
            ("RMS z-score", f"{squares.mean().sqrt():.3g}", "1"),
            ("kurtosis of z-scores", f"{squares.square().mean() / squares.mean() ** 2:.3g}", "3"),
        )
        lines = (("", "held out", "if right"), *rows)
        return "\n".join(
            f"{name:<22}{value:>12}{right:>12}".rstrip() for name, value, right in lines
        )


@plain_modes
@torch.no_grad()
def cross_validate(
    model: InverseModel, folds: Any = 5, *, num_samples: int = 400, seed: int = 0
) -> CrossValidation:
    """Predict each fold of the data from the others, at the present θ. The model is not changed.

    The prediction is that of `model.posterior()` on the other folds, with the noise added. Any
    outlier weights stay as they were fitted, but a held-out datum's own does not enter.

    Args:
        model: With its θ fitted.
        folds: Their number, for a random split; or (m,) labels, to keep data together.
        num_samples: Draws behind the variances of a fold, if the exact method is too dear and the
            fold has more data than that.
        seed: For the split and the draws.
    """
    system = instance(model, "model", InverseModel, "an InverseModel").system()
    strategy = Strategy("auto", "auto", LanczosOptions())
    options = PosteriorOptions(strategy, None, integer(num_samples, "num_samples", minimum=2), seed)
    members, free = (
        _members(folds, system.observed.cpu().numpy(), generator(seed)),
        FreeTrends(system),
    )
    columns = system.residual(system.prior.mean)[:, None]
    if not free.is_empty:
        columns = torch.cat([columns, system.forward.times(free.design)], dim=1)
    errors, variances = system.data.new_zeros(2, len(columns))
    for fold in held_out(system, options, members, columns):
        errors[fold.rows], variances[fold.rows] = _with_trends(fold, free)
    law = scipy.stats.norm()
    if mixture := system.noise_model.mixture():
        of_signal = (variances - system.noise.diagonal()).clamp_min(0)
        variances, law = (
            of_signal + mixture.typical_variances(system.observed),
            scipy.stats.t(mixture.dof.item()),
        )
    scores = (errors / variances.sqrt()).cpu().double().numpy()
    z = (
        np.sign(scores) * scipy.stats.norm.isf(law.sf(abs(scores)).clip(1e-300))
        if mixture
        else scores
    )
    return CrossValidation(
        rmse=errors.square().mean().sqrt().item(),
        coverage=float(np.mean(abs(z) < _Z_95)),
        log_score=float(law.logpdf(scores).mean()) - variances.log().mean().item() / 2,
        z_scores=torch.from_numpy(z).to(errors),
        errors=errors,
    )


def _with_trends(fold: HeldOut, free: FreeTrends) -> tuple[Tensor, Tensor]:
    """The errors and their variances, with β as the posterior would have it."""
    errors, of_design = fold.errors[:, 0], fold.errors[:, 1:]
    if free.is_empty:
        return errors, fold.variances
    sizes = (
        fold.form.diagonal()[1:] + (of_design.square() / fold.variances[:, None]).sum(dim=0)
    ).sqrt()
    values, vectors = torch.linalg.eigh(fold.form[1:, 1:] / sizes / sizes[:, None])
    # What the other folds cannot see is held.
    root = vectors / sizes[:, None] * values.rsqrt().masked_fill(values < _NO_INFORMATION, 0)
    best = free.present + root @ (root.T @ fold.form[1:, 0])
    if shifted := free.with_hyperpriors(best, root):
        best, root = shifted[0], root @ shifted[1]
    if any(not trend.parameters for trend in free.trends):
        errors = errors - of_design @ (best - free.present)
    return errors, fold.variances + (of_design @ root).square().sum(dim=1)


def _members(folds: Any, observed: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    count = int(observed.sum())
    if isinstance(folds, numbers.Number):
        if integer(folds, "folds") > count:
            raise ValueError(f"folds must be at most the number of data, {count}, but got {folds}.")
        labels = rng.permutation(count) % integer(folds, "folds")
    else:
        labels = label_index(folds, "folds").numpy()
        labels = labels[observed] if len(labels) == len(observed) else labels
    if len(labels) != count or (labels < 0).any():
        raise ValueError(
            f"folds must have a label for each of the {count} data, but has {(labels >= 0).sum()}."
        )
    if labels.min() == labels.max():
        raise ValueError(
            "One fold takes all the data, and leaves none to predict from. Use two or more."
        )
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
