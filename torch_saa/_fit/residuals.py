"""A look at the residuals of a fit, for what the noise model does not allow."""

import math
from collections.abc import Callable, Iterator
from functools import cache

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .._model.parts import problem_of
from .._noise.poisson import PoissonNoise
from .._operators.matrices import Diagonal
from .._support.random import generator
from .._system.system import System
from .term import Details, Term

# The kurtosis of m Gaussian values is 3 ± √(24 / m). Tails get a note if it exceeds 3 by this much,
# and by this many standard errors.
_LEAST_EXCESS, _SIGNIFICANT = 1.5, 5.0
# The kurtosis that the model expects comes from this many simulated data sets, solved to this
# squared relative error.
_SIMULATIONS, _TOLERANCE = 4, 3e-2
# An autocorrelation gets a note above this value, and above this many standard errors. Among the
# lags that are tried, which are at most 200 and a tenth of the data, chance gives that in 1 fit of
# 150.
_LEAST_CORRELATION, _SIGNIFICANT_LAG = 0.15, 4.0
_MAX_LAG, _DATA_EACH_LAG = 200, 10
# Counts with this multiple of their variance make the intervals about a tenth too narrow. The
# excess must also be this many standard errors.
_OVERDISPERSED, _ERRORS = 1.25, 3.5
# A fixed noise gets a note if the misfit is off by this factor, and significantly so.
_MISSTATED = 2.0


@torch.no_grad()
def residual_notes(term: Term, system: System, details: Details) -> Iterator[str]:
    """Yield notes on the residuals, from the `details` of the final `system`."""
    weights = details.weights
    if system.given.noise.law():
        yield from _dispersion_notes(term, system, weights)
        return
    deviations = system.noise.diagonal().sqrt()[:, None]

    @cache
    def simulated() -> Tensor:
        # A fit follows some data more closely than others, which alone shapes its residuals.
        rng = generator(0)
        data = system.forward.times(system.prior_sampler(rough=True)(rng, _SIMULATIONS))
        data += system.noise_model.sampler(system.observed)(rng, _SIMULATIONS)
        return deviations * term.solve_nearby(data, _TOLERANCE * len(weights))

    residuals, is_gaussian = deviations * weights[:, None], not system.noise_model.mixture()
    if is_gaussian:
        yield from _heavy_tail_notes(system, residuals, simulated)
    if isinstance(system.noise, Diagonal):
        is_fixed = not any(x.requires_grad for x in term.model.likelihood.parameters())
        if is_fixed and is_gaussian:
            yield from _misfit_notes(system, residuals, simulated())
        yield from _correlation_notes(system, residuals, simulated)


def _dispersion_notes(term: Term, system: System, weights: Tensor) -> Iterator[str]:
    """Pearson's χ², with the variance that the field adds."""
    assert term.search is not None
    problem, expected = problem_of(term.model), term.search.linearization.expected
    ratio = (weights @ (system.data - system.trends.seen_mean)).item() / len(weights)
    # A count's Pearson residual has the excess kurtosis 1 / mean, which is large if it is rare.
    counts = expected * getattr(problem.observation, "trials", 1)
    error = ((2 + 1 / counts.mean().item()) / len(weights)) ** 0.5
    if system.workspace.group.broadcast(ratio > max(_OVERDISPERSED, 1 + _ERRORS * error)):
        is_poisson = type(problem.noise) is PoissonNoise
        yield (
            f"The counts are overdispersed: they scatter with {ratio:.1f} times the variance that "
            "the likelihood allows, so the intervals are too narrow. "
            + ("Try likelihood=NegativeBinomialNoise()." if is_poisson else "Check the model.")
        )


def _misfit_notes(system: System, residuals: Tensor, simulated: Tensor) -> Iterator[str]:
    """The reduced χ², whose degrees of freedom are the simulated residuals' sum of squares."""
    freedom = simulated.square().sum(dim=0).mean()
    ratio = residuals.square().sum() / freedom
    limit = (_SIGNIFICANT * (2 / freedom).sqrt()).clamp_min(math.log(_MISSTATED))
    if system.workspace.group.broadcast(bool(ratio.log().abs() > limit)):
        yield (
            f"The reduced chi-square is about {ratio:.2g}, and should be near 1. So the fixed "
            f"noise looks too {'small' if ratio > 1 else 'large'}, which distorts the prior and "
            "the intervals. Check your errors, or leave out fixed=True to learn their scale."
        )


def _heavy_tail_notes(
    system: System, residuals: Tensor, simulated: Callable[[], Tensor]
) -> Iterator[str]:
    found = system.workspace.group.broadcast(_kurtosis(residuals).item())
    limit = 3 + max(_LEAST_EXCESS, _SIGNIFICANT * (24 / len(residuals)) ** 0.5)
    if found > limit and found > (expected := _expected_kurtosis(simulated())) * limit / 3:
        yield (
            f"The residuals are heavy-tailed: their kurtosis is {found:.3g}, where the model gives "
            f"{expected:.2g}. A few data may be steering the result. Try "
            "likelihood=StudentNoise(), and compare the two with cross_validate."
        )


def _correlation_notes(
    system: System, residuals: Tensor, simulated: Callable[[], Tensor]
) -> Iterator[str]:
    """The autocorrelation along the rows. With k stations interleaved, it shows at the lag k."""
    lags = min(len(residuals) // _DATA_EACH_LAG, _MAX_LAG)

    def lagged_sums(columns: Tensor) -> Tensor:
        """(lags + 1,) the sums of products at each lag, with zeros in the gaps."""
        rows = columns.new_zeros(columns.shape[1], len(system.observed))
        rows[:, system.observed] = columns.T
        size = next_fast_len(rows.shape[1] + lags, real=True)
        power = torch.view_as_real(torch.fft.rfft(rows, size)).square().sum(dim=(0, 2))
        return torch.fft.irfft(power, size)[: lags + 1]

    sums = lagged_sums(residuals)
    # This standard error holds whatever the residuals' variances and tails are.
    found, errors = sums[1:] / sums[0], lagged_sums(residuals**2)[1:].clamp_min(0).sqrt() / sums[0]
    limits = (_SIGNIFICANT_LAG * errors).clamp_min(_LEAST_CORRELATION)
    if not system.workspace.group.broadcast(bool((found > limits).any())):
        return
    expected = (sums := lagged_sums(simulated()))[1:] / sums[0]
    # Correlations that the fit itself makes also widen the errors, by Bartlett's formula.
    widening = (
        1 + 2 * (expected.square() - errors.square() / simulated().shape[1]).sum()
    ).clamp_min(1)
    excess = (found - expected.clamp_min(0)) / limits / widening.sqrt()
    if system.workspace.group.broadcast(bool((excess > 1).any())):
        lag = int(found.masked_fill(~(excess > 1), 0).argmax())
        yield (
            f"The residuals are correlated along the rows: by {found[lag]:.2f} at a lag of "
            f"{lag + 1}. Errors that are not independent make the intervals too narrow, most of "
            "all those of sums. Plot model.residuals(), and try likelihood=CorrelatedNoise(times, "
            "groups=stations)."
        )


def _kurtosis(columns: Tensor) -> Tensor:
    squares = (columns / columns.abs().amax(dim=0)).square()
    return squares.square().mean(dim=0) / squares.mean(dim=0) ** 2


def _expected_kurtosis(columns: Tensor) -> float:
    """That of Gaussian residuals whose variances are those of the independent `columns` (m, k)."""
    squares, count = (columns / columns.abs().max()).square(), columns.shape[1]
    # Products between different columns estimate the squared variances, whatever their tails.
    pairs = (squares.sum(dim=1).square() - squares.square().sum(dim=1)) / (count * (count - 1))
    return 3 * (pairs.mean() / squares.mean() ** 2).item()
