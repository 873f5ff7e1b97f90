"""Fill the gaps that clouds leave in a simulated satellite image, and say how sure that is."""

import argparse
from pathlib import Path

import numpy as np
import scipy.sparse
from matplotlib import pyplot

import torch_saa as saa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=200, help="pixels along each side")
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", type=Path, default=Path("output/image_gaps.png"))
args = parser.parse_args()

grid = saa.Grid((args.size, args.size), ((0, 100), (0, 100)))
source = saa.MaternPrior(grid, nu=0.5, variance=9, lengthscale=10, mean=20)
truth, cover = source.sample(2, seed=0).numpy()
image = truth + np.random.default_rng(0).normal(0, 0.3, len(grid))
image[cover > np.quantile(cover, 0.7)] = np.nan

prior = saa.MaternPrior(grid, nu=0.5)
model = saa.InverseModel(scipy.sparse.eye_array(len(grid)), image, prior, drop_missing=True)
print(saa.fit(model.to(args.device)))
posterior = model.posterior(num_samples=100)
scores = (posterior.mean.cpu().numpy() - truth) / posterior.stddev.cpu().numpy()
print(f"The 95 % intervals cover {np.mean(abs(scores[np.isnan(image)]) < 1.96):.1%} of the gaps")

figure, axes = pyplot.subplots(1, 3, figsize=(14, 4.2), layout="compressed")
style = {
    "label": "temperature (°C)",
    "axis_labels": ("north (km)", "east (km)"),
    "vmin": 12,
    "vmax": 28,
}
saa.plot.field(grid, image, ax=axes[0], title="Image", **style)
saa.plot.posterior(grid, posterior, axes=axes[1:], **style)
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=110, bbox_inches="tight")
print(f"Saved {args.output}")
