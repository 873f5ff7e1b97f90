"""How near a default fit comes to the exact optimum, and what the preconditioner saves."""

import common
import data_rich
import numpy as np
import torch
from common import exact_objective, objective_of, table

import torch_saa as saa


def optimum(args):
    """The exact F at the θ of a fit by SLQ, above the exact optimum, in nats"""

    def row(name):
        model = data_rich.FITS[name](args.data)()
        saa.fit(objective_of(model, method="slq"))
        there, best = exact_objective(model), saa.fit(objective_of(model, method="exact"))
        return name, f"{there - best.objective:.3f}"

    table(
        ("Problem", "Nats"),
        common.each(row, ("smooth, ν = 1/2", "blocky, ν = 1/2", "blocky, ν = 3/2", "radar")),
    )


def moving_rays():
    """The dynamic problem, with other rays in each frame."""
    problem, frames = saa.problems.dynamic_seismic(), []
    rng, unit = np.random.default_rng(0), np.linspace(0.025, 0.975, 20)
    for _ in range(50):
        along = unit + rng.uniform(-0.025, 0.025, (2, 20))
        sources = np.column_stack([along[0], np.ones(20)])
        receivers = np.column_stack([2 * along[1] - 1, 1 - 2 * along[1]]).clip(0)
        ends = sources.repeat(20, axis=0), np.tile(receivers, (20, 1))
        frames.append(128 * saa.straight_rays(problem.grid, *ends))
    operator = saa.per_frame(frames)
    data = operator @ problem.truth + torch.from_numpy(rng.normal(0, 0.57**0.5, 20000))
    theta = common.theta_of(common.dynamic_optimum(problem).hyperparameters)
    return common.dynamic_model(problem, data, operator, theta)


def preconditioners(args):
    """Lanczos steps for a probe at the optimum, to a bias of 1 nat"""

    def row(name):
        if name in data_rich.FITS:
            saa.fit(model := data_rich.FITS[name](args.data)())
        else:
            model = moving_rays()
        mlls = [
            objective_of(model, method="slq", preconditioner=x, num_probes=2, tolerance=1)
            for x in ("auto", None)
        ]
        with torch.no_grad():
            chosen = objective_of(model).basis
            return name, chosen, *(f"{mll.estimate().iterations:.0f}" for mll in mlls)

    names = ("smooth, ν = 1/2", "Australia", "blur", "CT", "dynamic, moving rays")
    table(
        ("Problem", "Automatic choice", "Steps with it", "Steps with none"), common.each(row, names)
    )


if __name__ == "__main__":
    common.run(__doc__, optimum, preconditioners)
