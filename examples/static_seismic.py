"""Learn the hyperparameters of the paper's static seismic problem, and draw the result."""

import argparse
from pathlib import Path

from matplotlib import pyplot

import torch_saa as saa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=256, help="cells along each side")
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", type=Path, default=Path("output/static_seismic.png"))
args = parser.parse_args()

problem = saa.problems.static_seismic(args.size)
# The paper's start values and hyperprior. None of them is required.
prior = saa.MaternPrior(problem.grid, nu=0.5, variance=0.8147**2, lengthscale=0.9058, mean="zero")
model = saa.InverseModel(problem.operator, problem.data, prior, noise=1e-3, hyperprior_rate=1e-4)
model.to(args.device)

posterior = model.posterior()
before = posterior.mean.cpu()
result = saa.fit(model, progress=True)
after = posterior.mean.cpu()
print(result)
print(f"The true noise variance is {problem.noise:.4g}.")

figure, (top, bottom) = pyplot.subplots(2, 3, figsize=(15, 8), layout="constrained")
style = {"downward": True, "axis_labels": ("depth", "distance"), "label": "slowness"}
fields = {"Truth": problem.truth, "With guessed θ": before, "With learned θ": after}
for ax, (title, values) in zip(top, fields.items(), strict=True):
    error = (values - problem.truth).norm() / problem.truth.norm()
    title += f": error {error:.1%}" if error else ""
    saa.plot.field(problem.grid, values, ax=ax, title=title, vmin=0, vmax=1, **style)
saa.plot.field(
    problem.grid, posterior.stddev, ax=bottom[0], title="Standard deviation", cmap="magma", **style
)
saa.plot.history(result, axes=bottom[1:])
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=90, bbox_inches="tight")
print(f"Saved {args.output}")
