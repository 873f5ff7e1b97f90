"""Magnetic susceptibility in 3-D under Raglan, Quebec, with a prior that widens with depth.

The survey comes with the SimPEG Transform 2021 tutorial. data.npz holds the stations (xyz), the
anomaly and its stated error in nT (tmi, err) and the inducing field.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import torch_saa as saa

# The axes are east, north and depth, in metres.
SHAPE = (40, 40, 10)
BOUNDS = ((500, 4500), (39000, 43000), (0, 1000))


def magnetic_matrix(grid, stations, field):
    """The total-field anomaly in nT at each station, for a unit susceptibility in each cell.

    `stations` has rows of east, north and height, all above the grid. `field` is the inducing
    field's inclination and declination in degrees, and its strength in nT.
    """
    inclination, declination = np.deg2rad(field[0]), np.deg2rad(field[1])
    level = np.cos(inclination)
    along = np.array(
        [level * np.sin(declination), level * np.cos(declination), np.sin(inclination)]
    )
    faces = [np.linspace(*grid.bounds[axis], grid.shape[axis] + 1) for axis in range(3)]
    nodes = np.stack(np.meshgrid(*faces, indexing="ij"), axis=-1)
    matrix = np.empty((len(stations), len(grid)))
    for row, place in zip(matrix, stations * np.array([1, 1, -1]), strict=True):
        # The anomaly is the second derivative of 1 / distance along the field, summed over a cell.
        # Its antiderivative is known, so each cell needs only the values at its corners.
        reach = np.moveaxis(nodes - place, -1, 0)
        distance = np.linalg.norm(reach, axis=0)
        integral = np.zeros_like(distance)
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            integral -= along[i] ** 2 * np.arctan2(reach[j] * reach[k], reach[i] * distance)
            integral += 2 * along[j] * along[k] * np.log(reach[i] + distance)
        for axis in range(3):
            integral = np.diff(integral, axis=axis)
        row[:] = field[2] / (4 * np.pi) * integral.ravel()
    return matrix


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="of the folder that holds data.npz")
    parser.add_argument("--shape", type=int, nargs=3, default=SHAPE, help="cells along each axis")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--output", type=Path, default=Path("output/raglan.png"))
    args = parser.parse_args()

    path = args.path / "data.npz"
    if not path.is_file():
        sys.exit(f"{path} is missing, and docs/field-data.md says where to get it.")
    file = np.load(path)
    grid = saa.Grid(tuple(args.shape), BOUNDS)
    A = magnetic_matrix(grid, file["xyz"], file["field"])
    # A source's field fades with depth. Without this, every source would be put at the surface.
    scale = (grid.points[:, 2] + 40) ** 1.5
    prior = saa.MaternPrior(grid, nu=0.5, scale=scale / scale.mean())
    noise = saa.GaussianNoise(weights=file["err"] ** 2)
    model = saa.InverseModel(A, file["tmi"], prior, likelihood=noise).to(args.device)
    print(saa.fit(model))

    posterior, label = model.posterior(num_samples=200), "susceptibility (SI)"
    strongest = grid.points[posterior.mean.argmax().item()].tolist()
    figure, axes = pyplot.subplots(
        2, 2, figsize=(11, 6.5), layout="compressed", height_ratios=(3, 1)
    )
    plan = {"section": (2, 250), "axis_labels": ("east (m)", "north (m)")}
    side = {
        "section": (1, strongest[1]),
        "axis_labels": ("east (m)", "depth (m)"),
        "downward": True,
    }
    for row, view in zip(axes, (plan, side), strict=True):
        saa.plot.posterior(grid, posterior, axes=row, label=label, vertical=1, **view)
    args.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output, dpi=110, bbox_inches="tight")
    print(f"Saved {args.output}")


if __name__ == "__main__":
    main()
