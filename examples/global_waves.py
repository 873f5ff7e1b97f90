"""Global Rayleigh-wave slowness at 50 s, from 282,579 paths through 1,654 equal-area cells.

The data are from Ekström (2011), doi:10.1111/j.1365-246X.2011.05225.x, and Magrini et al. (2022),
doi:10.1093/gji/ggac236, and come with geo-espresso. data.npz holds A in CSR parts (A_data,
A_indices, A_indptr), the slowness in s/m, and each cell's two latitudes and longitudes (mesh).
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import scipy.sparse

import torch_saa as saa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", type=Path, help="of the folder that holds data.npz")
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", type=Path, default=Path("output/global_waves.png"))
args = parser.parse_args()

path = args.path / "data.npz"
if not path.is_file():
    sys.exit(f"{path} is missing, and docs/field-data.md says where to get it.")
file = np.load(path)
cells = saa.SpherePoints(*file["mesh"].reshape(-1, 2, 2).mean(axis=2).T)
data, entries = 1e6 * file["slowness"], (file["A_data"], file["A_indices"], file["A_indptr"])
A = scipy.sparse.csr_array(entries, shape=(len(data), len(cells)))
model = saa.InverseModel(A, data, saa.MaternPrior(cells, nu=1.5)).to(args.device)
print(saa.fit(model))

figure = saa.plot.posterior(cells, model.posterior(), label="slowness (ms/km)", cmap="RdBu_r")
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=110, bbox_inches="tight")
print(f"Saved {args.output}")
