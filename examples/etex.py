"""When a tracer was released over Europe, and how much. A release cannot be negative."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import torch_saa as saa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="that holds data.npz")
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", type=Path, default=Path("output/etex.png"))
args = parser.parse_args()
if not (path := args.folder / "data.npz").is_file():
    raise SystemExit(f"{path} is missing: docs/field-data.md says where to get it.")

file = np.load(path)
truth = file["x"]
slots = saa.Grid(len(truth), ((0, len(truth)),))
model = saa.InverseModel(file["M_era40"], file["measurements"], saa.MaternPrior(slots), link="exp")
print(saa.fit(model.to(args.device)))

posterior = model.posterior()
# No station saw the early slots, whose mean is therefore that of the prior.
median = posterior.quantile(0.5).cpu().numpy()
total = posterior.predict(np.ones(len(truth)))
error = np.linalg.norm(median - truth) / np.linalg.norm(truth)
print(f"Relative error of the median {error:.2f}")
low, middle, high = (total.quantile(q).item() for q in (0.025, 0.5, 0.975))
print(
    f"Total {middle:.0f}, with a 95 % interval of {low:.0f} to {high:.0f}. "
    f"The true one is {truth.sum():.0f}."
)

figure, ax = pyplot.subplots(figsize=(9, 4))
ends = (posterior.quantile(q).cpu() for q in (0.025, 0.975))
ax.fill_between(slots.points[:, 0], *ends, alpha=0.25, label="95 % interval")
ax.plot(slots.points[:, 0], median, label="posterior median")
ax.stairs(truth, color="k", label="released")
ax.set(xlabel="time slot", ylabel="release", ylim=(0, 3 * truth.max()))
ax.legend()
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=110, bbox_inches="tight")
print(f"Saved {args.output}")
