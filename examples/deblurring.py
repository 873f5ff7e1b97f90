"""Deblur an image through a PyLops operator, with no regularisation parameter to choose."""

import argparse
from pathlib import Path

import numpy as np
import pylops
from matplotlib import pyplot

import torch_saa as saa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=64, help="pixels along each side")
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", type=Path, default=Path("output/deblurring.png"))
args = parser.parse_args()

grid = saa.Grid((args.size, args.size))
truth = saa.problems.static_seismic(args.size, phantom="blocky").truth.numpy()
profile = np.exp(-(np.linspace(-2, 2, 11) ** 2))
kernel = np.outer(profile, profile) / profile.sum() ** 2
blur = pylops.signalprocessing.Convolve2D(grid.shape, kernel, offset=(5, 5))
data = blur @ truth + 0.02 * np.random.default_rng(0).standard_normal(len(grid))

model = saa.InverseModel(blur, data, saa.MaternPrior(grid, nu=0.5)).to(args.device)
print(saa.fit(model))
print("The true noise standard deviation is 0.02.")

figure, axes = pyplot.subplots(1, 3, figsize=(14, 4), layout="compressed")
images = {"Truth": truth, "Data": data, "Posterior mean": model.posterior().mean.cpu().numpy()}
for ax, (title, values) in zip(axes, images.items(), strict=True):
    error = np.linalg.norm(values - truth) / np.linalg.norm(truth)
    title += f": error {error:.0%}" if error else ""
    saa.plot.field(grid, values, ax=ax, title=title, downward=True, cmap="gray", vmin=0, vmax=1)
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=90, bbox_inches="tight")
print(f"Saved {args.output}")
