"""What a released version offered, and what it saved, still works."""

import json
from pathlib import Path

import cases
import interface
import pytest
import torch
from dense import assert_close

DATA = Path(__file__).parent / "data"
RELEASED = json.loads((DATA / "interface_1.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_name_keeps_its_arguments(name):
    before, now = RELEASED[name], interface.describe()[name]
    # A default of None leaves the choice to the library; the old value can still be passed.
    opened = {x.removesuffix("None") for x in now if x.endswith("=None")}

    def kept(argument):
        return argument in now or argument.split("=")[0] + "=" in opened

    assert all(map(kept, before))
    positional = [x for x in before if not x.startswith("*")]
    assert now[: len(positional)] == positional
    assert all("=" in x or x.startswith("*") for x in now if x not in before)


@pytest.mark.parametrize("name", torch.load(DATA / "results_1.pt"))
def test_saved_state_gives_the_released_results(name):
    objective, mean = torch.load(DATA / "results_1.pt")[name]
    model = getattr(cases, name)().model
    model.load_state_dict(torch.load(DATA / "format_1.pt")[name][2])
    assert_close(cases.objective_of(model, method="exact").estimate().objective, objective)
    assert_close(model.posterior().mean, mean, 1e-8)


def test_parameters_stay_where_the_manual_shows_them():
    assert {name for name, _ in cases.static().model.named_parameters()} == {
        "prior.covar_module.raw_outputscale",
        "prior.covar_module.base_kernel.raw_lengthscale",
        "prior.mean_module.raw_constant",
        "likelihood.noise_covar.raw_noise",
    }
