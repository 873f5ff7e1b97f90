"""Cross-validation: whether the model predicts data that it has not seen, with honest errors."""

import numbers
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from .._nonlinear.gauss_newton import converged_linearization
from .._nonlinear.problem import InverseProblem
from .._planning.plan import Request
from .._posterior.conditioning import PosteriorOptions
from .._posterior.held_out import held_out
from .._support.inputs import instance, integer
from .._support.modes import plain_modes
from .._support.random import generator
from .._support.signatures import ArrayLike
from .._support.tables import label_index
from .._system.regression import Regression
from .._system.system import System
from .engine import engine_of
from .model import InverseModel
from .parts import problem_of

# Held-out data are disabled by multiplying their noise standard deviation by this factor.
_DISABLED = 1e6
_UNSEEN_TREND = (
    "Only the data of one fold show some coefficient of the mean, so it keeps its fitted value "
    "there, and that fold's errors are too small. Use folds that share every covariate."
)


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """The outcome of `cross_validate`. Prints as a table.

    Attributes:
        rmse: The root mean square of the held-out errors, in the data's units.
        coverage: The share of the data inside their 95 % intervals.
        log_score: The mean log density of a held-out datum, in nats. Higher is better.
        z_scores: (m,) standard normal if the model is right, in the order of `train_targets`.
        errors: (m,) each datum less its prediction.

    Example:
        >>> problem = saa.problems.ct(size=8, angles=8)
        >>> model = saa.InverseModel(problem.operator, problem.data, saa.MaternPrior(problem.grid))
        >>> saa.cross_validate(model).z_scores.shape
        torch.Size([64])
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
    model: InverseModel, folds: ArrayLike = 5, *, num_samples: int = 400, seed: int = 0
) -> CrossValidation:
    """Predict each fold of the data from the others, at the present θ. The model is not changed.

    The prediction is that of `model.posterior()` on the other folds, with the noise added. Any
    outlier weights stay as they were fitted, but a held-out datum's own does not enter. A nonlinear
    model is linearised anew for each fold.

    Args:
        model: With its θ fitted.
        folds: Their number, for a random split; or (m,) labels, to keep data together. A complex
            datum is two rows, and needs its label twice.
        num_samples: The most samples behind a fold's variances, if exact ones are too costly.
            Fewer are taken once the result is as accurate as that many plain samples would be.
        seed: For the split, the samples, and the z-scores of counts, which are randomised.

    Returns:
        The held-out errors, their z-scores, and summaries of both.

    Raises:
        ValueError: If there are fewer than two folds.

    Example:
        >>> problem = saa.problems.ct(size=8, angles=8)
        >>> model = saa.InverseModel(problem.operator, problem.data, saa.MaternPrior(problem.grid))
        >>> result = saa.fit(model)
        >>> saa.cross_validate(model).coverage > 0.8
        True
    """
    count = integer(num_samples, "num_samples", minimum=2)
    if engine := engine_of(instance(model, "model", InverseModel, "an InverseModel").prior):
        split = partial(_members, folds, rng=generator(seed))
        return _scored(*engine.held_out(model, split, count, seed), None)
    problem, options = problem_of(model), PosteriorOptions(num_samples=count, seed=seed)
    members = _members(folds, problem.observed.cpu().numpy(), generator(seed))
    errors = torch.zeros_like(torch.atleast_2d(problem.data).T)
    variances, noises, centres = errors.new_zeros(3, len(errors))
    for working, folds_of_it, expected in _systems(problem, members):
        regression, trends = (
            Regression(working.trends, working.batch, working.damping),
            working.trends,
        )
        for fold in held_out(working, options, folds_of_it, regression.rhs):
            of_design = fold.errors[:, 1 : 1 + trends.count]
            in_fold = (of_design.square() / fold.variances[:, None]).sum(dim=0)
            whole = working.copies * (fold.form.diagonal()[1 : 1 + trends.count] + in_fold)
            best = regression.fit(fold.form, problem.penalty, whole)
            if trends.count and not best.weights_root.any(dim=0).all():
                warnings.warn(_UNSEEN_TREND, stacklevel=4)
            # β is as the posterior would have it.
            weights = best.weights if trends.has_no_parameters else regression.present_weights()
            errors[fold.rows] = regression.combine_each(fold.errors, weights)
            variances[fold.rows] = fold.variances + (of_design @ best.weights_root).square().sum(
                dim=1
            )
        rows = np.concatenate(folds_of_it)
        noises[rows], centres[rows] = working.noise.diagonal()[rows], expected[rows]
    errors = errors.T.reshape(model.train_targets.shape)
    if problem.observation is not None:
        return _of_counts(problem, errors, variances - noises, centres, generator(seed + 1))
    if mixture := problem.noise.mixture():
        variances = (variances - noises).clamp_min(0) + mixture.typical_variances(problem.observed)
    return _scored(errors, variances, mixture.dof.item() if mixture else None)


def _scored(errors: Tensor, variances: Tensor, dof: float | None) -> CrossValidation:
    """Under a Gaussian, or under Student's t if it has a `dof`."""
    law = scipy.stats.t(dof) if dof else scipy.stats.norm()
    scores = (errors / variances.sqrt()).cpu().double().numpy()
    z = np.sign(scores) * scipy.stats.norm.isf(law.sf(abs(scores)).clip(1e-300)) if dof else scores
    return CrossValidation(
        rmse=errors.square().mean().sqrt().item(),
        coverage=float(np.mean(abs(z) < scipy.stats.norm.isf(0.025))),
        log_score=float(law.logpdf(scores).mean()) - variances.log().mean().item() / 2,
        z_scores=torch.from_numpy(z).to(errors),
        errors=errors,
    )


def _systems(
    problem: InverseProblem, members: list[np.ndarray]
) -> Iterator[tuple[System, list[np.ndarray], Tensor]]:
    """Each system, the folds that it serves, and the data (m,) that its linearisation expects.

    A fold has no part in its own linearisation.
    """
    if problem.nonlinearity is None:
        yield problem.system(), members, torch.zeros_like(torch.atleast_2d(problem.data)[0])
        return
    for rows in members:
        inflation = torch.ones_like(problem.data)
        inflation[torch.from_numpy(rows).to(inflation.device)] = _DISABLED
        start = problem.nonlinearity.start(averaged=True)
        at, _ = converged_linearization(replace(problem, inflation=inflation), Request(), *start)
        yield problem.system(at), [rows], at.expected


def _of_counts(
    problem: InverseProblem,
    errors: Tensor,
    spread: Tensor,
    at_centre: Tensor,
    rng: np.random.Generator,
) -> CrossValidation:
    """A count's z-score is that of a random point on its step in the distribution function.

    These are the randomised quantile residuals of Dunn and Smyth (1996), which are standard normal
    however rare the counts are.
    """
    assert problem.observation is not None
    trials = getattr(problem.observation, "trials", 1)
    # A linear prediction may leave the range of the mean, which the linearisation point does not.
    expected = (problem.data - errors).maximum(at_centre / 2)
    data, errors = (problem.data * trials).round(), errors * trials
    counts, means, variances = (x.cpu().double().numpy() for x in (data, expected, spread))
    predictive = problem.observation.predictive(means, variances)
    below = predictive.cdf(counts) - predictive.pmf(counts) * rng.uniform(size=len(counts))
    z = scipy.stats.norm.ppf(below.clip(1e-16, 1 - 1e-16))
    return CrossValidation(
        rmse=errors.square().mean().sqrt().item(),
        coverage=float(np.mean(abs(z) < scipy.stats.norm.isf(0.025))),
        log_score=float(predictive.logpmf(counts).mean()),
        z_scores=torch.from_numpy(z).to(errors),
        errors=errors,
    )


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
            f"folds must have a label for each of the {count} data, but has {(labels >= 0).sum()}. "
            "A missing label is none."
        )
    if labels.min() == labels.max():
        raise ValueError(
            "One fold takes all the data, and leaves none to predict from. Use two or more."
        )
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
