"""Smoothing a map of sampled variances, which is far smoother than its Monte Carlo noise.

The variances are first regressed on how much the data say near each unknown, by a gamma regression.
What that leaves is averaged over neighbours. The samples come in independent folds. Their scatter
gives the noise of the result, and what they agree on but the smoothing removes is its bias. The
width of the average is the one with the least sum of both.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import norm
from torch import Tensor

from .._operators.structure import stored_sparse
from .._priors.field import in_cells
from .._support.arrays import empty
from .._support.memory import blocks, cache_blocks
from .._support.random import generator, rademacher
from .._system.system import System
from .boxes import Boxes

# A smaller map has too few cells to regress on.
_FEWEST_CELLS = 1000
# The sides, in cells, of the boxes that neighbours are averaged over, within one frame.
_WIDTHS = (2, 3, 5, 8, 14, 32)
# In a volume, variances often change fast with depth alone. So boxes with these sides and a
# thickness of one cell are tried too.
_LAYER_WIDTHS = (10, 64)
# The numbers of frames, and the sides, of further boxes in which a series' data are counted.
_FRAMES_AND_WIDTHS = ((2, 1), (3, 3), (5, 2), (3, 8), (9, 5), (5, 14))
# The probes for the diagonal of Aᵀ R⁻¹ A. Their noise averages out over a box.
_PROBES = 32
# The Fisher scoring steps of the regression, which starts from a fit to the logarithms.
_STEPS = 3
# The smoothed value stays within this many standard errors of the unsmoothed one.
_LEASH = 3.0
# The stated squared error is at least this multiple of its own standard error.
_DOUBTS = 3.0
# The least weights of the unsmoothed map that are tried to achieve that.
_LEAST_WEIGHTS = (0.0, 0.1, 0.2, 0.3, 0.45, 0.6, 1.0)


class _Risk(NamedTuple):
    """The mean squared errors of a smoothed map, relative to the trend.

    Attributes:
        total: Its noise and its bias together.
        doubt: The standard error of `total`.
        shared: The covariance of its noise with that of the unsmoothed map, over the latter's own.
    """

    total: float
    doubt: float
    shared: float


class VarianceSmoother:
    """For the unknowns of `system`, whose prior has the `variances` (n,), or None if unknown.

    The arithmetic is on relative errors, for which float32 is ample. Maps are rows of its arrays.
    """

    def __init__(self, system: System, variances: Tensor | None) -> None:
        field, information = system.fields[0], _information(system)[None]
        places = [in_cells(x).numpy() for x in field.domains]

        def boxes(frames: int, width: int | np.ndarray) -> Boxes:
            return Boxes(places, [frames] * (len(places) - 1) + [width], information)

        self._boxes = [boxes(1, x) for x in _WIDTHS]
        nearby = [information, *(x.sums(information) for x in self._boxes)]
        if (dim := places[-1].shape[1]) == 3:
            sides = (np.where(np.arange(dim) == x, 1, y) for x in range(dim) for y in _LAYER_WIDTHS)
            self._boxes += [boxes(1, x) for x in sides]
        if len(places) > 1:
            nearby += [boxes(*x).sums(information) for x in _FRAMES_AND_WIDTHS]
        # The floor keeps the logarithm finite where no datum looks.
        logs = [(x + 0.03 * x[x > 0].median()).log() for x in nearby]
        logs = [x - x.mean() for x in logs]
        ones = torch.ones_like(information)
        parts = [ones, *logs, *(x.square() for x in logs), (information > 0).float()]
        # Products let an unknown's own data count for more where its neighbours have few. The
        # number of neighbours tells of the domain's edge.
        parts += [logs[i] * logs[i + 1] for i in range(3)] + [self._boxes[1].sums(ones).log()]
        parts += [x * logs[i] for x in logs[1 + len(_WIDTHS) :] for i in (0, 3)]
        if variances is not None:
            parts.append(variances.double().log().nan_to_num(0, 0, 0).float()[None])
        self._basis = _orthonormal(parts)

    def __call__(self, folds: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the variances (n,) and their standard errors, which include the bias.

        `folds` (f, n) are independent unbiased estimates, whose mean has these `errors` (n,). All
        are relative to the `trend`.
        """
        raw, own = folds.mean(dim=0), errors.square()
        smoothed, risk = self._best_smoothing(folds)
        smooth = smoothed.mean(dim=0).clamp_min(0.01)
        # Each unknown gets the blend of the two estimates that has the least risk.
        covariance = (risk.shared * own).minimum((risk.total * own).sqrt())
        best = ((risk.total - covariance) / (risk.total + own - 2 * covariance)).nan_to_num(1)
        # The error of the unsmoothed map is known, so more of it is taken until the risk is too.
        for least in _LEAST_WEIGHTS:
            weight = best.clamp(least, 1)
            blended = _risk(folds, blends := smoothed.lerp(folds, weight))
            if blended.total >= _DOUBTS * blended.doubt:
                break
        # Smoothing removes less noise where the samples vary slowly, as in a wide gap. The folds
        # show that locally, whereas the bias is known only on average.
        scatter = blends.sub_(blends.mean(dim=0)).square_().mean(dim=0, keepdim=True)
        noise = self._boxes[1].means(scatter)[0] / (len(folds) - 1)
        bias = (1 - weight).square_()
        bias *= ((blended.total - noise.mean()).clamp_min(0) / bias.mean()).nan_to_num(0, 0)
        squares = noise + bias
        reach = _LEASH * errors * raw.maximum(smooth)
        variances = smooth.lerp(raw, weight).clamp(raw - reach, raw + reach).maximum(smooth / 10)
        return variances, variances * squares.sqrt()

    def _best_smoothing(self, folds: Tensor) -> tuple[Tensor, _Risk]:
        """The `folds` (f, n) under the smoothing with the least risk, and that risk."""
        explained = self._projected(folds)
        left, best = folds - explained, (explained, _risk(folds, explained))
        for boxes in reversed(self._boxes):
            smoothed = boxes.means(left).add_(explained)
            best = min(best, (smoothed, _risk(folds, smoothed)), key=lambda x: x[1].total)
        return best

    def trend(self, raw: Tensor) -> Tensor:
        """(n,) the fitted values of a gamma regression with a logarithmic link."""
        logs = raw.clamp_min(1e-6 * raw[raw > 0].median()).log()
        level = logs.mean()
        logs = (logs - level).float()[None]
        fitted = self._projected(logs)
        for _ in range(_STEPS):
            fitted += self._projected((logs - fitted).clamp_max(_LEASH).expm1())
        return (fitted[0].to(raw) + level).exp()

    def _projected(self, maps: Tensor) -> Tensor:
        return (maps @ self._basis.T) @ self._basis


def can_smooth(system: System) -> bool:
    """Whether the unknowns are many values of one field, with positions."""
    size = system.prior.size
    return len(system.fields) == 1 and system.fields[0].size == size >= _FEWEST_CELLS


def _risk(folds: Tensor, smoothed: Tensor) -> _Risk:
    """That of the mean of the `smoothed` `folds` (f, n)."""
    count = len(folds)
    products = _inner_products([folds, smoothed])
    (of_raw, mixed), (_, of_smoothed) = (np.hsplit(x, 2) for x in np.vsplit(products, 2))
    # The noises of two folds are independent, so the product of what they lose is the squared bias.
    pairs = (of_raw - mixed - mixed.T + of_smoothed)[np.triu_indices(count, 1)]
    doubt = pairs.std(ddof=1) / math.sqrt(len(pairs))
    # That estimate may be negative, so we take the mean of its distribution above zero.
    squared_bias = pairs.mean()
    if doubt > 0:
        score = squared_bias / doubt
        squared_bias += doubt * math.exp(norm.logpdf(score) - norm.logcdf(score))
    return _Risk(squared_bias + _noise(of_smoothed), doubt, _noise(mixed) / (_noise(of_raw) or 1))


def _noise(products: np.ndarray) -> float:
    """The covariance of the means of two sets of folds, from the `products` (f, f) between them."""
    count = len(products)
    return (products.trace() - products.sum() / count) / (count * (count - 1))


def _inner_products(parts: list[Tensor]) -> np.ndarray:
    """The mean products (k, k), in float64, between all k maps of the `parts` (any, n)."""
    count, size = sum(map(len, parts)), parts[0].shape[1]
    total = parts[0].new_zeros(count, count, dtype=torch.float64)
    for cut in cache_blocks(size, count, total.device):
        maps = torch.cat([x[:, cut] for x in parts]).double()
        total.addmm_(maps, maps.T)
    return total.cpu().numpy() / size


def _information(system: System) -> Tensor:
    """(n,) the diagonal of Aᵀ R⁻¹ A or an estimate of it, relative to its mean, in float32."""
    forward, precisions = system.forward, 1 / system.noise.diagonal()
    if (matrix := stored_sparse(forward)) is not None and matrix.shape == forward.shape:
        total = torch.from_numpy(matrix.power(2).T @ precisions.cpu().numpy()).to(precisions)
    else:
        rng, scales = generator(0), (precisions / precisions.max()).sqrt().float()[:, None]
        narrow, total = forward.in_single(), forward.zeros(forward.shape[1])
        for block in forward.column_blocks(_PROBES):
            signs = rademacher(rng, len(scales), block.stop - block.start, scales)
            total += narrow.t_times(scales * signs).to(total).square().sum(dim=1)
    return (total / total.mean()).float()


def _orthonormal(maps: list[Tensor]) -> Tensor:
    """A basis (r, n) of the span of `maps`, each (1, n), without any empty directions."""
    stacked = torch.cat(maps, out=empty(maps[0], len(maps), maps[0].shape[1]))
    values, vectors = np.linalg.eigh(_inner_products([stacked]) * stacked.shape[1])
    is_kept = values > 1e-7 * values[-1]
    mixing = torch.from_numpy(vectors[:, is_kept] / np.sqrt(values[is_kept])).to(stacked).T
    for cut in blocks(stacked.shape[1], len(stacked)):
        stacked[: len(mixing), cut] = mixing @ stacked[:, cut]
    return stacked[: len(mixing)]
