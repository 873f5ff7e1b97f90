"""Deconvolving the X-ray photons of a star. A fifth of them are held out, to score the result."""

import argparse
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.stats
import torch
from matplotlib import pyplot
from matplotlib.colors import LogNorm

import torch_saa as saa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="that holds data.npz")
parser.add_argument("--whole", action="store_true", help="default: 26 × 26 pixels at the star")
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", type=Path, default=Path("output/chandra_arlac.png"))
args = parser.parse_args()
if not (path := args.folder / "data.npz").is_file():
    raise SystemExit(f"{path} is missing: docs/field-data.md says where to get it.")

file = np.load(path)
counts, psf = file["counts"].astype(int), torch.from_numpy(file["psf"].astype(float))
if not args.whole and min(counts.shape) > 79:
    counts = counts[53:79, 52:78]
kept = np.random.default_rng(0).binomial(counts, 0.8)

padded = [
    scipy.fft.next_fast_len(a + b // 2, True) for a, b in zip(counts.shape, psf.shape, strict=True)
]
kernel = psf.new_zeros(padded)
rows, columns = ((torch.arange(a) - a // 2) % b for a, b in zip(psf.shape, padded, strict=True))
kernel[rows[:, None], columns] = psf / psf.sum()
spectrum = torch.fft.rfft2(kernel)


def convolve(fields, spectrum=spectrum):
    waves = torch.fft.rfft2(fields.T.unflatten(1, counts.shape), padded) * spectrum.to(
        fields.device
    )
    return torch.fft.irfft2(waves, padded)[:, : len(counts), : counts.shape[1]].flatten(1).T


grid = saa.Grid(counts.shape, [(0, size) for size in counts.shape])
blur = saa.FunctionOperator(
    convolve, lambda y: convolve(y, spectrum.conj()), (counts.size,) * 2, batched=True
)
model = saa.InverseModel(
    blur, kept.ravel(), saa.MaternPrior(grid), likelihood=saa.PoissonNoise(), link="exp"
)
print(saa.fit(model.to(args.device)))
brightness = model.posterior().mean
rates = convolve(brightness[:, None])[:, 0].cpu().numpy()
score = scipy.stats.poisson(rates / 4).logpmf((counts - kept).ravel()).mean()
print(f"Mean log probability of the held-out photons: {score:.4f}")

figure, axes = pyplot.subplots(1, 2, figsize=(10, 4.2), layout="compressed")
style = {"label": "photons", "cmap": "magma", "norm": LogNorm(0.3, brightness.max().item())}
saa.plot.field(grid, kept.ravel().clip(0.3), ax=axes[0], title="Counts", **style)
saa.plot.field(grid, brightness, ax=axes[1], title="Posterior mean", **style)
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=110, bbox_inches="tight")
print(f"Saved {args.output}")
