"""The paper's space-time problem, with its Figures 3 and 4 redrawn from these results."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import torch_saa as saa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128, help="cells along each side")
parser.add_argument("--stations", type=int, default=20, help="sources, and also receivers")
parser.add_argument("--frames", type=int, default=50)
parser.add_argument("--missing", type=float, default=0.2, help="share of data lost in the last row")
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", type=Path, default=Path("output/dynamic_seismic.png"))
args = parser.parse_args()

problem = saa.problems.dynamic_seismic(args.size, args.stations, args.stations, args.frames)


def model_of(data):
    prior = saa.KroneckerPrior(
        saa.MaternPrior(problem.time_grid, nu=2.5, lengthscale=1),
        saa.MaternPrior(problem.grid, nu=1.5, variance=1, lengthscale=1, mean="zero"),
    )
    return saa.InverseModel(
        problem.operator, data, prior, noise=0.5915, hyperprior_rate=1e-4, drop_missing=True
    ).to(args.device)


lost = np.random.default_rng(0).random(len(problem.data)) < args.missing
complete, with_gaps = model_of(problem.data), model_of(np.where(lost, np.nan, problem.data))
fields = {"Truth": problem.truth, "Guessed θ": complete.posterior().mean.cpu()}
for title, model in (("Learned θ", complete), (f"Learned θ, {args.missing:.0%} lost", with_gaps)):
    print(f"{title}\n{saa.fit(model)}\n")
    fields[title] = model.posterior().mean.cpu()

shown = np.linspace(0, args.frames - 1, 5).round().astype(int)
truth, data = problem.truth.view(args.frames, -1), problem.data.view(args.frames, args.stations, -1)
figure, axes = pyplot.subplots(5, 5, figsize=(17, 14), layout="constrained")
for row, (title, values) in zip(axes[[0, 2, 3, 4]], fields.items(), strict=True):
    for ax, frame in zip(row, shown, strict=True):
        image = values.view(args.frames, -1)[frame]
        error = (image - truth[frame]).norm() / truth[frame].norm()
        heading = f"error {error:.1%}" if error else f"Frame {frame + 1}"
        saa.plot.field(problem.grid, image, ax=ax, title=heading, downward=True, vmin=0, vmax=1)
    row[0].set_ylabel(title)
for ax, frame in zip(axes[1], shown, strict=True):
    figure.colorbar(ax.imshow(data[frame].numpy(), cmap="cividis"))
    ax.set(title="Travel times", xlabel="receiver", ylabel="source")
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=80, bbox_inches="tight")
print(f"Saved {args.output}")
