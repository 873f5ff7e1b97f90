"""Radar tomography between two boreholes at Arrenæs, Denmark.

The data are from Looms et al. (2010), doi:10.1190/1.3496001, and come with SIPPI.
"""

import argparse
import sys
from pathlib import Path

import scipy.io
from matplotlib import pyplot

import torch_saa as saa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", type=Path, help="of AM13_data.mat, or of its folder")
parser.add_argument("--nu", type=float, default=1.5, help="the prior's smoothness")
parser.add_argument("--method", default="auto", choices=("auto", "slq", "exact"))
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", type=Path, default=Path("output/crosshole_radar.png"))
args = parser.parse_args()

is_folder = args.path.is_dir() or not args.path.suffix
path = args.path / "AM13_data.mat" if is_folder else args.path
if not path.is_file():
    sys.exit(f"{path} is missing, and docs/field-data.md says where to get it.")
survey = scipy.io.loadmat(path)
grid = saa.Grid((25, 60), bounds=((0, 5), (0.52, 12.52)))
A = saa.straight_rays(grid, survey["S"], survey["R"])
model = saa.InverseModel(A, survey["d_obs"], saa.MaternPrior(grid, args.nu)).to(args.device)
mll = saa.SAAMarginalLogLikelihood(model.likelihood, model, method=args.method)
print(saa.fit(mll))
print(mll.diagnostics())

figure, axes = pyplot.subplots(1, 3, figsize=(12, 5.5), layout="constrained")
saa.plot.posterior(
    grid,
    model.posterior(mean_uncertainty=True),
    axes=axes[:2],
    vertical=1,
    downward=True,
    axis_labels=("distance (m)", "depth (m)"),
    label="slowness (ns/m)",
)
saa.plot.profile(mll, "lengthscale", ax=axes[2])
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=90, bbox_inches="tight")
print(f"Saved {args.output}")
