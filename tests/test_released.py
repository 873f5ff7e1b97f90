"""What a released version offered, and what it saved, still works."""

import json
from pathlib import Path

import cases
import interface
import pytest
import torch
from dense import assert_close

import torch_saa as saa

DATA = Path(__file__).parent / "data"
RELEASED = [
    pytest.param(name, arguments, id=f"{path.stem}-{name}")
    for path in sorted(DATA.glob("interface_*.json"))
    for name, arguments in json.loads(path.read_text()).items()
]
NOW = interface.describe()


def save_release(number):
    """Run on a released checkout: pins its names, and a fitted state of each kind."""
    (DATA / f"interface_{number}.json").write_text(json.dumps(NOW, indent=0) + "\n")
    sample = {}
    for build in cases.EVERY_KIND:
        model = build().model
        saa.fit(cases.objective_of(model, method="slq"), tolerance=1)
        sample[build.__name__] = model.state_dict(), model.hyperparameters(), results_of(model)
    torch.save(sample, DATA / f"states_{number}.pt")


@torch.no_grad()
def results_of(model):
    objective = cases.objective_of(model, method="exact").estimate().objective
    posterior = model.posterior()
    weights = getattr(model.likelihood, "outlier_weights", objective)
    return objective, posterior.mean, posterior.variance, weights


@pytest.mark.parametrize(("name", "before"), RELEASED)
def test_name_keeps_its_arguments(name, before):
    now = NOW[name]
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


@pytest.mark.parametrize("name", torch.load(DATA / "states_2.pt"))
def test_fitted_state_of_each_kind_opens_whole(name):
    state, theta, results = torch.load(DATA / "states_2.pt")[name]
    model = getattr(cases, name)().model
    model.load_state_dict(state)
    assert list(model.hyperparameters()) == list(theta)
    for found, saved in zip(results_of(model), results, strict=True):
        assert_close(found, saved, 1e-6)


def test_parameters_stay_where_the_manual_shows_them():
    assert {name for name, _ in cases.static().model.named_parameters()} == {
        "prior.covar_module.raw_outputscale",
        "prior.covar_module.base_kernel.raw_lengthscale",
        "prior.mean_module.raw_constant",
        "likelihood.noise_covar.raw_noise",
    }
