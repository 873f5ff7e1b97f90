"""Surface-wave tomography of Australia on the sphere: slowness in s/m, and lengths in km.

The data are from Magrini et al. (2023), doi:10.1029/2023JB026688, and come with cofi-examples.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import scipy.sparse

import torch_saa as saa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", type=Path, help="of sw_tomography.npz, or of its folder")
parser.add_argument("--samples", type=int, default=200, help="behind the standard deviation")
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", type=Path, default=Path("output/australia.png"))
args = parser.parse_args()

is_folder = args.path.is_dir() or not args.path.suffix
path = args.path / "sw_tomography.npz" if is_folder else args.path
if not path.is_file():
    sys.exit(f"{path} is missing, and docs/field-data.md says where to get it.")
survey = np.load(path)
entries = survey["jac_data"], survey["jac_indices"], survey["jac_indptr"]
A = scipy.sparse.csr_array(entries, shape=tuple(survey["jac_shape"]))
# Each row holds a cell's two latitudes, then its two longitudes.
grid = saa.SphereGrid.from_points(survey["grid_mesh"].reshape(-1, 2, 2).mean(axis=2))
prior = saa.MaternPrior(grid, nu=0.5, mean=3.2e-4)
model = saa.InverseModel(A, survey["slowness"], prior).to(args.device)
print(saa.fit(model))

figure = saa.plot.posterior(
    grid,
    model.posterior(num_samples=args.samples),
    label="slowness (s/m)",
    cmap="viridis",
)
for ax in figure.axes:
    ax.plot(*survey["polygon"].T, color="grey", linewidth=0.7)
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=110, bbox_inches="tight")
print(f"Saved {args.output}")
