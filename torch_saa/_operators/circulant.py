"""A stationary covariance on a regular grid, applied by circulant embedding and FFTs."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .._support.arrays import contiguous, empty
from .._support.memory import cache_blocks
from .._support.random import gaussian
from .operator import Gradients, SymmetricOperator, no_gradients

# A product with a circulant of N entries costs this multiple of N log₂ N, in the unit of
# `Operator.cost`. Two real FFTs take 5 N log₂ N flops, and the factor of 4 is a rough allowance for
# their lower flop rate. It affects only the choice of a solver, never the answer.
FFT_COST = 20
# Negative eigenvalues are set to zero if their mean is below this fraction of the median one, which
# is about the variance at the scale of one cell. It is a round number, and detecting so small an
# error in a variance would take about 10¹⁰ samples.
_NEGLIGIBLE = 1e-5
# A circulant with more entries than `_HUGE` is sampled in float32, with a looser bound that often
# avoids a larger embedding (ablation row "looser bound"). Both are round numbers. An error of 1 %
# in the finest scale is below the Monte Carlo error of a variance from 10,000 samples.
_HUGE, _NEGLIGIBLE_IF_HUGE = 2**20, 1e-2

# The size of the embedding relative to the grid, either for all axes or for each axis.
Padding = float | tuple[float, ...]


def embedding_shape(shape: tuple[int, ...], padding: Padding = 2) -> tuple[int, ...]:
    """Return fast FFT lengths of about `padding` times the grid's `shape`.

    With a padding of at least 2, no lag wraps around onto another.
    """
    lengths = np.ceil(np.multiply(padding, shape)).astype(int).tolist()
    return tuple(
        next_fast_len(x - 1, real=True) if size > 1 else 1
        for x, size in zip(lengths, shape, strict=True)
    )


class GridCovariance(SymmetricOperator):
    """The covariance Q (n, n), exact for any kernel k(x − y), including rotated anisotropy.

    `spectrum` holds the eigenvalues of the circulant, which may be negative. Its first axis is the
    halved axis of the real FFT, as `_other_transforms` leaves it. `cells` (n,) index the unknowns
    in the flattened grid, and are omitted if the unknowns are all its cells in C order.
    """

    def __init__(
        self, spectrum: Tensor, *cells: Tensor, grid_shape: tuple[int, ...], padding: Padding = 2
    ) -> None:
        super().__init__(spectrum, *cells, grid_shape=grid_shape, padding=padding)
        self._spectrum, self._cells = spectrum, (cells[0] if cells else None)
        self._grid_shape, self._padded_shape = grid_shape, embedding_shape(grid_shape, padding)
        self._padded_size = math.prod(self._padded_shape)

    @property
    def cost(self) -> float:
        return FFT_COST * self._padded_size * math.log2(2 * self._padded_size)

    def times(self, columns: Tensor) -> Tensor:
        if torch.is_grad_enabled() and (columns.requires_grad or self._spectrum.requires_grad):
            # The transforms work in place, so autograd must be given the product as a whole.
            return self @ columns
        given, rows = contiguous(columns.T), empty(columns, *columns.shape[::-1])
        for block in self._batches(len(rows)):
            self._convolve(self._images(given[block]), self._multiplier, rows[block])
        return rows.T

    def sampler(
        self, *, clip: bool = False, rough: bool = False
    ) -> Callable[[np.random.Generator, int], Tensor] | None:
        """Return a function that draws samples (n, k), or None if the circulant is indefinite.

        With `clip`, negative eigenvalues are set to zero instead. With `rough`, the samples are
        computed in float32 from coefficients that are not Gaussian, which is faster.
        """
        deficit = (-self._spectrum).clamp_min(0).mean()
        rounding = 16 * torch.finfo(self.dtype).eps * self._spectrum.mean()
        is_huge = self._padded_size > _HUGE
        allowed = _NEGLIGIBLE_IF_HUGE if is_huge else _NEGLIGIBLE
        if not clip and deficit > rounding and deficit > allowed * self._spectrum.median():
            return None
        root = self._spectrum.clamp_min(0).sqrt()
        unit = root.max().item() or 1.0
        if rough or is_huge:
            fill = partial(self._synthesized, self._amplitudes(root / unit), rough)
        else:
            fill = partial(self._filtered, self._as_multiplier(root / unit))

        def draw(rng: np.random.Generator, count: int) -> Tensor:
            rows = empty(self._spectrum, count, self.shape[0])
            for block in self._batches(count):
                fill(rng, rows[block])
            return rows.mul_(unit).T

        return draw

    def _filtered(self, multiplier: Tensor, rng: np.random.Generator, rows: Tensor) -> None:
        """Fill `rows` (k, n) with filtered white noise, at the operator's precision."""
        white = gaussian(rng, self._padded_size, len(rows), multiplier).T
        self._convolve(white.unflatten(1, self._padded_shape), multiplier, rows)

    def _amplitudes(self, root: Tensor) -> Tensor:
        amplitudes = (root / self._padded_size**0.5).float()
        amplitudes[self._mirrored] /= 2**0.5
        return amplitudes[..., None]

    def _synthesized(
        self, amplitudes: Tensor, rough: bool, rng: np.random.Generator, rows: Tensor
    ) -> None:
        """Fill `rows` (k, n) from random float32 Fourier coefficients, with one inverse FFT."""
        like = amplitudes.new_empty(0, dtype=torch.complex64)
        half = empty(like, len(rows), *self._grid_shape[:-1], len(amplitudes))
        for slab in self._slabs(len(rows)):
            shape = len(rows), *amplitudes[slab].shape[:-1], 2
            waves = torch.from_numpy(_white(rng, shape, rough)).to(self.device)
            half[..., slab] = self._other_inverses(
                torch.view_as_complex(waves.mul_(amplitudes[slab]))
            )
        # The last transform assumes that these are real, and some devices do not enforce it.
        torch.view_as_real(half)[..., 0, 1] = 0
        torch.view_as_real(half)[..., self._mirrored.stop :, 1] = 0
        self._last_inverse(half, rows)

    @property
    def _mirrored(self) -> slice:
        """The frequencies whose mirror images the real transform omits."""
        return slice(1, (self._padded_shape[-1] + 1) // 2)

    def _quadratic_derivative(self, vectors: Tensor, weights: Tensor) -> Gradients:
        # xᵀ Q x is linear in the spectrum, and its coefficients are the power spectrum of x.
        power = empty(self._spectrum, *self._spectrum.shape).zero_()
        for block in self._batches(len(weights)):
            half = self._last_transform(self._images(vectors.T[block]))
            for slab in self._slabs(len(half)):
                squares = torch.view_as_real(self._other_transforms(half[..., slab])).square_()
                total = (weights[block] / self._padded_size) @ squares.flatten(1)
                power[slab] += (total[0::2] + total[1::2]).view(power[slab].shape)
        power[self._mirrored] *= 2
        return (power, *no_gradients(self)[1:])

    @cached_property
    def _multiplier(self) -> Tensor:
        return self._as_multiplier(self._spectrum)

    def _as_multiplier(self, spectrum: Tensor) -> Tensor:
        # The spectrum is stored as real pairs, since torch would convert it to complex at each
        # product.
        pairs = empty(spectrum, *spectrum.shape, 2)
        return pairs.copy_(spectrum.detach()[..., None]).div_(self._padded_size)

    def _batches(self, count: int) -> Iterator[slice]:
        return cache_blocks(count, self._padded_size, self.device)

    def _images(self, rows: Tensor) -> Tensor:
        if self._cells is not None:
            empty = rows.new_zeros(len(rows), math.prod(self._grid_shape))
            rows = empty.index_copy_(1, self._cells, rows)
        return rows.unflatten(1, self._grid_shape)

    def _slabs(self, count: int) -> Iterator[slice]:
        """Cut the frequencies of the last axis, so that work on `count` images stays in cache."""
        entries = 2 * count * math.prod(self._padded_shape[:-1])
        return cache_blocks(len(self._spectrum), entries, self.device)

    def _convolve(self, images: Tensor, multiplier: Tensor, rows: Tensor) -> None:
        """Fill `rows` (k, n) with the `images` under the filter `multiplier`.

        The whole padded transform is never held. Each slab of it is made, multiplied, inverted and
        cropped while it is in cache.
        """
        half = self._last_transform(images)
        cropped = half[(slice(None), *map(slice, self._grid_shape[:-1]))]
        for slab in self._slabs(len(half)):
            work = self._other_transforms(half[..., slab])
            torch.view_as_real(work).mul_(multiplier[slab])
            cropped[..., slab] = self._other_inverses(work)
        self._last_inverse(cropped, rows)

    def _last_transform(self, images: Tensor) -> Tensor:
        """Return the real FFT of `images` along their last axis, which is padded."""
        lines, size = images.flatten(0, -2), self._padded_shape[-1]
        if len(cuts := list(cache_blocks(len(lines), size, self.device))) == 1:
            return torch.fft.rfft(images, n=size)
        like = lines.new_empty(0, dtype=lines.dtype.to_complex())
        half = empty(like, len(lines), size // 2 + 1)
        for cut in cuts:
            half[cut] = torch.fft.rfft(lines[cut], n=size)
        return half.unflatten(0, images.shape[:-1])

    def _other_transforms(self, work: Tensor) -> Tensor:
        """Finish the FFT. Axes are padded one at a time, to skip the rows of zeros."""
        for size in self._padded_shape[:-1]:
            work = torch.fft.fft(work.movedim(1, -1), n=size)
        return work

    def _other_inverses(self, work: Tensor) -> Tensor:
        """Undo `_other_transforms`, cropping each axis before the next is transformed."""
        for size in reversed(self._grid_shape[:-1]):
            work = torch.fft.ifft(work, norm="forward")[..., :size].movedim(-1, 1)
        return work

    def _last_inverse(self, half: Tensor, rows: Tensor) -> None:
        """Undo `_last_transform`, and fill `rows` (k, n) with the values at the unknowns."""
        lines, size, width = half.flatten(0, -2), self._padded_shape[-1], self._grid_shape[-1]
        images = rows.view(-1, width) if self._cells is None else empty(rows, len(lines), width)
        for cut in cache_blocks(len(lines), size, self.device):
            images[cut] = torch.fft.irfft(lines[cut], n=size, norm="forward")[:, :width]
        if self._cells is not None:
            rows.copy_(images.view(len(rows), -1).gather(1, self._cells.expand_as(rows)))

    def _diagonal(self) -> Tensor:
        # The kernel at a lag of zero is the mean of all eigenvalues.
        total = self._spectrum.sum() + self._spectrum[self._mirrored].sum()
        return (total / self._padded_size).repeat(self.shape[0])

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        if self._cells is not None:
            rows, columns = self._cells[rows], self._cells[columns]
        lags = []
        for size in reversed(self._grid_shape):
            lags.append(rows % size - columns % size)
            rows, columns = rows // size, columns // size
        values = torch.fft.irfftn(self._spectrum.movedim(0, -1), s=self._padded_shape)
        return values[tuple(reversed(lags))]

    def _size(self) -> torch.Size:
        count = math.prod(self._grid_shape) if self._cells is None else len(self._cells)
        return torch.Size((count, count))


def _white(rng: np.random.Generator, shape: tuple[int, ...], rough: bool) -> np.ndarray:
    """Independent float32 numbers of variance 1. If `rough` they are uniform, and drawn sooner."""
    if not rough:
        return rng.standard_normal(shape, dtype=np.float32)
    levels = np.frombuffer(rng.bytes(math.prod(shape)), dtype=np.int8).reshape(shape)
    return (levels + np.float32(0.5)) * np.float32(math.sqrt(12 / (256**2 - 1)))
