"""Resistivity against depth from a magnetotelluric sounding. Autograd gives the Jacobian."""

import argparse
import math
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib import pyplot

import torch_saa as saa

PERMEABILITY = 4e-7 * math.pi
# In metres. The last layer goes on for ever.
THICKNESSES = 3 * 1.17 ** np.arange(60)


def response(log_resistivity, frequencies):
    """The log apparent resistivity at each frequency, then the phase in radians."""
    rate = 2j * math.pi * PERMEABILITY * torch.as_tensor(frequencies).to(log_resistivity)
    resistivity = log_resistivity.exp()[:, None]
    own = (rate * resistivity).sqrt()
    damping = (own / resistivity * torch.as_tensor(THICKNESSES).to(resistivity)[:, None]).tanh()
    impedance = own[-1]
    for layer in reversed(range(len(own) - 1)):
        above = impedance + own[layer] * damping[layer]
        impedance = own[layer] * above / (own[layer] + impedance * damping[layer])
    return torch.cat([(impedance.abs() ** 2 / rate.abs()).log(), impedance.angle()])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that holds sounding.csv")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--output", type=Path, default=Path("output/coompana_mt.png"))
    args = parser.parse_args()
    if not (path := args.folder / "sounding.csv").is_file():
        raise SystemExit(f"{path} is missing: docs/field-data.md says where to get it.")

    frequencies, apparent, errors, phases, _ = np.loadtxt(path, delimiter=",", skiprows=1).T
    data = np.concatenate([np.log(apparent), np.radians(phases)])
    deviations = np.outer([1, 0.5], np.maximum(errors / apparent, 0.05)).ravel()
    order = np.random.default_rng(0).permutation(len(frequencies))
    is_held_out = np.tile(order < len(order) // 5, 2)

    forward = partial(response, frequencies=frequencies)
    model = saa.InverseModel(
        saa.NonlinearOperator(forward),
        np.where(is_held_out, np.nan, data),
        saa.MaternPrior(saa.Grid(len(THICKNESSES))),
        likelihood=saa.GaussianNoise(weights=deviations**2),
        drop_missing=True,
    )
    print(saa.fit(model.to(args.device)))
    posterior = model.posterior()
    predicted = forward(posterior.mean).cpu().numpy()
    misfit = np.sqrt(np.mean(((data - predicted) / deviations)[is_held_out] ** 2))
    print(f"Held-out RMS: {misfit:.3f} deviations")

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
    depths = np.cumsum(THICKNESSES)
    ends = (posterior.quantile(q).exp().cpu() for q in (0.025, 0.975))
    left.fill_betweenx(depths, *ends, alpha=0.25)
    left.loglog(posterior.mean.exp().cpu(), depths)
    left.set(xlabel="resistivity (Ω m)", ylabel="depth (m)", title="Median and 95 % interval")
    left.invert_yaxis()
    right.loglog(frequencies, apparent, "k.", label="measured")
    right.loglog(frequencies, np.exp(predicted[: len(frequencies)]), label="predicted")
    right.set(xlabel="frequency (Hz)", ylabel="apparent resistivity (Ω m)")
    right.legend()
    args.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output, dpi=110)
    print(f"Saved {args.output}")


if __name__ == "__main__":
    main()
