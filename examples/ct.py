"""Parallel-beam CT of a head, with the noise level and the prior learned from the sinogram."""

import argparse
from pathlib import Path

from matplotlib import pyplot

import torch_saa as saa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128, help="cells along each side")
parser.add_argument("--angles", type=int, default=90)
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", type=Path, default=Path("output/ct.png"))
args = parser.parse_args()

problem = saa.problems.ct(args.size, args.angles)
model = saa.InverseModel(problem.operator, problem.data, saa.MaternPrior(problem.grid, nu=0.5))
print(saa.fit(model.to(args.device)))
posterior = model.posterior(num_samples=50)
error = (posterior.mean.cpu() - problem.truth).norm() / problem.truth.norm()
print(f"True noise variance {problem.noise:.3g}; relative error of the image {error:.3f}")

figure, axes = pyplot.subplots(1, 3, figsize=(14, 4.2), layout="compressed")
style = {"label": "attenuation", "vertical": 1, "cmap": "gray", "vmin": 0, "vmax": 1}
saa.plot.field(problem.grid, problem.truth, ax=axes[0], title="Truth", **style)
saa.plot.posterior(problem.grid, posterior, axes=axes[1:], **style)
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=110, bbox_inches="tight")
print(f"Saved {args.output}")
