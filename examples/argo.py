"""A map of ocean temperature at 100 dbar, kriged from Argo floats on the sphere.

The data are from the Argo program, January to March 2016, as prepared by Mikael Kuusela and Joseph
Guinness for the R package GpGp. data.npz holds its columns lat, lon and temp100.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

import torch_saa as saa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", type=Path, help="of the folder that holds data.npz")
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", type=Path, default=Path("output/argo.png"))
args = parser.parse_args()

path = args.path / "data.npz"
if not path.is_file():
    sys.exit(f"{path} is missing, and docs/field-data.md says where to get it.")
file = np.load(path)
floats = saa.SpherePoints(file["lat"], file["lon"])
identity = scipy.sparse.eye_array(len(floats))
model = saa.InverseModel(identity, file["temp100"], saa.MaternPrior(floats, nu=0.5))
print(saa.fit(model.to(args.device)))

# Draw only the cells within 500 km of a float, which leaves out most land.
globe = saa.SphereGrid((90, 180), ((-90, 90), (20, 380)))
distances = KDTree(floats.embed(floats.points)).query(globe.embed(globe.points))[0]
ocean = saa.SphereGrid(globe.shape, globe.bounds, mask=distances.reshape(globe.shape) < 500)
there = model.posterior(num_samples=200).at(ocean.points)
figure = saa.plot.posterior(ocean, there, label="temperature (°C)", cmap="RdYlBu_r")
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=110, bbox_inches="tight")
print(f"Saved {args.output}")
