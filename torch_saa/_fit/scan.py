"""Where to begin: a scan of every length, from the data's spacing to their extent.

At each length one eigendecomposition of a surrogate problem gives F for every signal and noise
variance.
"""

import math
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import scipy.stats
import torch

from .._model.coordinates import Coordinates
from .._support.errors import IndefiniteError, OutsideSupportError
from .surrogate import Spectrum, Surrogate, surrogate_for
from .term import Term

# The grid's steps in the logarithms of the length and of the signal-to-noise ratio. A basin of F is
# wider than a factor of 2.5 in the length, and the ratio's grid is almost free.
_LENGTH_STEP, _RATIO_STEP = math.log(2.5), 0.2
# The most lengths on the grid, which then spans nine decades at that step.
_MAX_LENGTHS = 24
# A default length is a fifth of the extent for a prior, and five spacings for a noise. The scan
# goes from half a spacing to three extents.
_DEFAULT, _SHORTEST, _LONGEST = 5.0, 0.5, 3.0
# The range of signal-to-noise ratios of the strongest mode: from unseen, to where rounding begins.
_WEAKEST, _STRONGEST = 1e-2, 1e10
# A penalty in nats for each unit of a logarithm. Where F is flat, it keeps the start near the
# default one. A coarse basis mistakes fine detail for a long range, so it gets the larger penalty.
_PULL, _COARSE_PULL = 0.1, 2.0
# A basin whose start is within this many nats of the best may still end lower. At most the second
# number of basins are searched.
_CLOSE, _MAX_BASINS = 5.0, 3
# A sample of the data is scanned no further once F has risen by this many nats.
_HOPELESS = 40.0
# A coarse basis may claim a signal of at most this multiple of the variance that the data have.
_MOST_SIGNAL = 3.0
# The orientations that are tried in 2-D and in 3-D, and the logarithm of the factor by which their
# longest and shortest lengths depart from the isotropic one.
_ORIENTATIONS, _STRETCH = (8, 32), 0.5


class _Profiled(NamedTuple):
    value: float
    x: np.ndarray


@torch.no_grad()
def scanned_starts(term: Term, others: np.ndarray) -> list[np.ndarray]:
    """The best first. There are more only where the whole problem shows several basins.

    The coordinates that are neither lengths nor variances stay as in `others`.
    """
    coordinates = term.coordinates
    if not coordinates.is_scale.any():
        return []
    default = np.where(coordinates.is_scale, term.region.default, others)
    # A model that is there already, but for rounding, has its Q at hand.
    is_there = np.allclose(coordinates.get(), default, rtol=0, atol=1e-9)
    with nullcontext() if is_there else coordinates.visiting(default):
        surrogate = surrogate_for(term.system, is_oriented=bool(_rotations(coordinates)))
    if surrogate is None:
        return []
    scan = _Scan(term, surrogate)
    lengths = coordinates.is_length & (surrogate.sees_noise | ~coordinates.is_of_noise)
    directions = list(np.eye(len(default), dtype=bool)[lengths])
    if (of_prior := lengths & ~coordinates.is_of_noise).sum() > 1:
        directions.insert(0, of_prior)
    basins = [] if directions else [scan.profile(default)]
    for number, direction in enumerate(directions):
        # The last best point is on the new grid, or beside it.
        basins = sorted(
            basins[1:] + scan.along(basins[0].x if basins else default, direction), key=_value
        )
        for angles, its_lengths in _rotations(coordinates) if number == 0 else ():
            basins = sorted(scan.around(basins[0].x, angles, its_lengths) + basins[1:], key=_value)
    if surrogate.is_whole and of_prior.sum() > 1:
        # Thin layers look like noise to equal lengths, which may then have run off.
        found = (x for direction in directions[1:] for x in scan.along(default, direction))
        basins = sorted([*basins, *found], key=_value)
    basins = [x for x in basins if x.value < basins[0].value + _CLOSE]
    starts = [scan.with_real_noise(x.x) for x in basins[: _MAX_BASINS if surrogate.is_whole else 1]]
    return term.workspace.group.broadcast(starts)


def _rotations(coordinates: Coordinates) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each kernel with learned directions, masks of its angles and of its free lengths."""
    names = coordinates.names
    turned = np.unique([x for x in names if x.endswith(".raw_angle")])
    return [(names == x, names == x.replace(".raw_angle", ".raw_lengthscale")) for x in turned]


def _value(trial: _Profiled) -> float:
    return trial.value


class _Scan:
    def __init__(self, term: Term, surrogate: Surrogate) -> None:
        self._term = term
        self._surrogate = surrogate
        self._region = term.region
        self._coordinates = coordinates = term.coordinates
        self._of_signal = coordinates.is_variance & ~coordinates.is_of_noise
        self._of_noise = coordinates.is_variance & coordinates.is_of_noise
        system = term.system()
        self._strongest = min(_STRONGEST, _WEAKEST / system.precision.eps)
        domains = [x for field in system.fields if not field.is_white for x in field.domains]
        spans = [(x.extents / x.resolution).max() for x in domains]
        self._prior_span = max(spans, default=len(system.data))
        self._noise_span = len(system.data)
        self._hopeless = math.inf if surrogate.is_whole else _HOPELESS

    def along(self, x: np.ndarray, direction: np.ndarray) -> list[_Profiled]:
        """The local minima as the lengths in the mask `direction` change together."""
        default = self._region.default

        def at(shift: float) -> _Profiled:
            return self.profile(np.where(direction, default + shift, x))

        shifts = self._grid(direction)
        trials = [_Profiled(math.inf, x)] * len(shifts)
        middle = int(np.abs(shifts - (x - default)[direction].mean()).argmin())
        for indices in (range(middle, -1, -1), range(middle + 1, len(shifts))):
            for index in indices:
                trials[index] = at(shifts[index])
                excess = trials[index].value - min(map(_value, trials))
                if excess > (_CLOSE if self._surrogate.is_coarse else self._hopeless):
                    break
        values = np.array([math.inf, *map(_value, trials), math.inf])
        (lowest,) = np.nonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
        found = []
        for i in lowest[values[lowest + 1] < values.min() + 2 * _CLOSE]:
            before, here, after = values[i : i + 3]
            found.append(trials[i])
            if math.isfinite(before + after):
                vertex = (before - after) / (before - 2 * here + after) / 2
                found[-1] = min(
                    trials[i], at(shifts[i] + vertex * (shifts[1] - shifts[0])), key=_value
                )
        return found or [_Profiled(math.inf, x)]

    def around(self, x: np.ndarray, angles: np.ndarray, lengths: np.ndarray) -> list[_Profiled]:
        """The best of many orientations, with the first length stretched and the last one cut.

        Equal lengths have no gradient in the angles, so a descent alone would not find them.
        """
        count, trials = angles.sum(), []
        spread = scipy.stats.qmc.Sobol(count, scramble=False).random(_ORIENTATIONS[int(count > 1)])
        for turn in spread:
            moved = x.copy()
            moved[angles] = math.pi * (turn - 0.5) / self._coordinates.units[angles]
            moved[lengths] += _STRETCH * np.linspace(1, -1, lengths.sum())
            trials.append(self.profile(moved))
        return [min(trials, key=_value)]

    def profile(self, x: np.ndarray) -> _Profiled:
        """The surrogate problem's F at the lengths of `x`, with the best variances."""
        region = self._region
        x = region.clip(np.where(self._of_signal | self._of_noise, region.default, x))
        try:
            with self._coordinates.visiting(x):
                spectrum = self._surrogate.spectrum()
            value, signal, noise = self._best_scales(spectrum, x)
            x = region.clip(x + signal * self._of_signal + noise * self._of_noise)
            with self._coordinates.visiting(x):
                value += float(self._term.penalty())
        except IndefiniteError, OutsideSupportError, torch.linalg.LinAlgError:
            return _Profiled(math.inf, x)
        away = np.abs(x - region.default)[self._coordinates.is_length].sum()
        pull = _COARSE_PULL if self._surrogate.is_coarse else _PULL
        return self._term.workspace.group.broadcast(_Profiled(value + pull * away, x))

    def with_real_noise(self, x: np.ndarray) -> np.ndarray:
        with self._coordinates.visiting(x):
            share = self._surrogate.real_noise()
        return self._region.clip(x + math.log(share) * self._of_noise)

    def _grid(self, direction: np.ndarray) -> np.ndarray:
        """Shifts from the default."""
        low, high = _SHORTEST * _DEFAULT / self._prior_span, _LONGEST * _DEFAULT
        of_prior = self._coordinates.is_length & ~self._coordinates.is_of_noise
        if self._surrogate.is_whole and (of_prior & ~direction).any():
            # Along one axis alone, scattered data lie far closer together.
            low = min(low, _SHORTEST * _DEFAULT / self._noise_span / _DEFAULT)
        if self._coordinates.is_of_noise[direction].any():
            low, high = _SHORTEST / _DEFAULT, _LONGEST * self._noise_span / _DEFAULT
        low, high = math.log(min(low, 1 / _DEFAULT)), math.log(high)
        return np.linspace(low, high, min(math.ceil((high - low) / _LENGTH_STEP) + 1, _MAX_LENGTHS))

    def _best_scales(self, spectrum: Spectrum, x: np.ndarray) -> tuple[float, float, float]:
        """The least F, and the logarithms of its factors on the signal and on the noise."""
        values, along, form, logdet, rows = spectrum
        if not values.max(initial=0) > 0:
            raise IndefiniteError
        signal_room, noise_room = (self._room(x, y) for y in (self._of_signal, self._of_noise))
        if self._surrogate.is_coarse and self._of_signal.any():
            # With a huge variance, the basis's weakest modes would fit detail that it cannot hold.
            most = math.log(_MOST_SIGNAL * spectrum.variance_over_signal())
            signal_room = signal_room[0], float(np.clip(most, *signal_room))
        logs = np.arange(math.log(_WEAKEST), math.log(self._strongest), _RATIO_STEP)
        logs = logs - math.log(values.max())
        logs = logs.clip(signal_room[0] - noise_room[1], signal_room[1] - noise_room[0])
        ratios = np.exp(logs)[:, None]
        forms = form - (along.T * (ratios / (1 + ratios * values))[:, None]) @ along
        trends = np.linalg.pinv(forms[:, 1:, 1:], hermitian=True) @ forms[:, 1:, :1]
        misfits = forms[:, 0, 0] - (forms[:, :1, 1:] @ trends)[:, 0, 0]
        misfits = np.maximum(misfits, 1e-14 * form[0, 0] + 1e-300)
        noises = np.log(misfits / rows).clip(signal_room[0] - logs, signal_room[1] - logs)
        noises = noises.clip(*noise_room)
        logdets = logdet + rows * noises + np.log1p(ratios * values).sum(axis=1)
        totals = (logdets + misfits * np.exp(-noises)) / 2
        totals += _PULL * np.abs(logs + math.log(values.sum() / rows))
        best = np.argmin(totals)
        return totals[best], logs[best] + noises[best], noises[best]

    def _room(self, x: np.ndarray, chosen: np.ndarray) -> tuple[float, float]:
        """How far the `chosen` coordinates can move together."""
        if not chosen.any():
            return 0.0, 0.0
        return (self._region.low - x)[chosen].max(), (self._region.high - x)[chosen].min()
