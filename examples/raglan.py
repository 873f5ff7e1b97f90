"""Magnetic susceptibility in 3-D under Raglan, Quebec, with a prior that widens with depth.

The survey comes with the SimPEG Transform 2021 tutorial. data.npz holds the stations (xyz), the
anomaly and its stated error in nT (tmi, err) and the inducing field. Beside it, forward.py gives
the mesh (SHAPE, BOUNDS) and forward_matrix(stations, field).
"""

import argparse
import runpy
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import torch_saa as saa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", type=Path, help="of the folder that holds data.npz")
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", type=Path, default=Path("output/raglan.png"))
args = parser.parse_args()

file, physics = np.load(args.path / "data.npz"), runpy.run_path(str(args.path / "forward.py"))
grid = saa.Grid(physics["SHAPE"], physics["BOUNDS"])
A = physics["forward_matrix"](file["xyz"], file["field"])
# The field of a source fades with depth. Without this, every source would be put at the surface.
scale = (grid.points[:, 2] + 40) ** 1.5
prior = saa.MaternPrior(grid, nu=0.5, scale=scale / scale.mean())
noise = saa.GaussianNoise(weights=file["err"] ** 2)
model = saa.InverseModel(A, file["tmi"], prior, likelihood=noise).to(args.device)
print(saa.fit(model))

posterior, label = model.posterior(num_samples=200), "susceptibility (SI)"
strongest = grid.points[posterior.mean.argmax().item()].tolist()
figure, axes = pyplot.subplots(2, 2, figsize=(11, 6.5), layout="compressed", height_ratios=(3, 1))
plan = {"section": (2, 250), "axis_labels": ("east (m)", "north (m)")}
side = {"section": (1, strongest[1]), "axis_labels": ("east (m)", "depth (m)"), "downward": True}
for row, view in zip(axes, (plan, side), strict=True):
    saa.plot.posterior(grid, posterior, axes=row, label=label, vertical=1, **view)
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=110, bbox_inches="tight")
print(f"Saved {args.output}")
