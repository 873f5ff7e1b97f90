"""Saving, copying and moving a model."""

import copy
import gc
import io
import pickle
from pathlib import Path

import cases
import dense
import pytest
import torch
from cases import objective_of
from dense import assert_close

import torch_saa as saa

# Written by `save_format_sample` when each format was new. They must load for ever.
SAVED_FORMATS = sorted((Path(__file__).parent / "data").glob("format_*.pt"))


def value_of(model, **options):
    return objective_of(model, method="slq", **options).estimate().objective.item()


def disturb(model, seed):
    model.noise = (1 + seed) * model.noise.detach()
    for parameter in model.parameters():
        if parameter.requires_grad:
            parameter.data += 0.3 * dense.normal(seed, *parameter.shape)
    return model


def save_format_sample(path):
    sample = {}
    for build in cases.EVERY_KIND:
        model = disturb(build().model, 1)
        sample[build.__name__] = value_of(model), model.hyperparameters(), model.state_dict()
    torch.save(sample, path)


@pytest.mark.parametrize("used", [False, True])
def test_state_dict_restores_theta_and_the_objective(build, used):
    source, target, file = disturb(build().model, 1), disturb(build().model, 40), io.BytesIO()
    expected = value_of(source)
    torch.save(source.state_dict(), file)
    if used:
        value_of(target)
    target.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_close(value_of(target), expected, 1e-13)
    assert target.hyperparameters() == source.hyperparameters()


@pytest.mark.parametrize("path", SAVED_FORMATS, ids=lambda path: path.stem)
def test_saved_files_still_open(path):
    for name, (value, theta, state) in torch.load(path, weights_only=True).items():
        model = getattr(cases, name)().model
        model.load_state_dict(state)
        for key, saved in theta.items():
            assert_close(model.hyperparameters()[key], saved)
        # To the Lanczos tolerance.
        assert value_of(model) == pytest.approx(value, abs=0.02)


def test_current_format_has_a_saved_file():
    version = cases.static().model.state_dict()["format_version"]
    assert SAVED_FORMATS[-1].stem == f"format_{version}"


@pytest.mark.parametrize("words", ["Upgrade torch_saa", "does not fit"])
def test_state_that_does_not_fit_leaves_the_model_as_it_was(words):
    model = cases.static().model
    before = model.hyperparameters()
    state = disturb(cases.static(ard=words == "does not fit").model, 1).state_dict()
    if words == "Upgrade torch_saa":
        state["format_version"] = state["format_version"] + 1
    with pytest.raises(ValueError, match=words):
        model.load_state_dict(state)
    assert model.hyperparameters() == before


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize(
    "build", [*cases.ALL, lambda: cases.static(hyperprior_rate=0.1)], ids=lambda x: x.__name__
)
def test_copies_are_equal_and_independent(build, clone):
    mll = objective_of(build().model, method="slq")
    expected = mll.estimate().objective
    expected.backward()
    other = clone(mll)
    assert other.estimate().objective == expected
    disturb(other.model, 1)
    assert other.estimate().objective != expected
    assert mll.estimate().objective == expected


def test_used_posterior_pickles():
    posterior = cases.static().model.posterior()
    draws = posterior.sample(2, seed=0)
    assert torch.equal(pickle.loads(pickle.dumps(posterior)).sample(2, seed=0), draws)


def test_to_moves_every_tensor(case):
    value_of(case.model)
    model = case.model.to("meta")
    tensors = [
        *model.parameters(),
        *model.buffers(),
        *model._forward._workspace.operator.representation(),
    ]
    assert all(x.is_meta for x in tensors)


@pytest.mark.thorough
def test_memory_is_flat_over_many_steps():
    model = cases.static().model
    mll, optimizer = objective_of(model, method="slq"), torch.optim.Adam(model.parameters(), 0.01)
    alive = []
    # With the collector off, tensors caught in reference cycles would pile up too.
    gc.disable()
    try:
        for step in range(200):
            optimizer.zero_grad()
            (-mll(model(), model.train_targets)).backward()
            optimizer.step()
            if step in (9, 199):
                alive.append(sum(type(x) is torch.Tensor for x in gc.get_objects()))
    finally:
        gc.enable()
    assert alive[1] <= alive[0]


@pytest.mark.parametrize("method", ["exact", "slq"])
def test_float32_is_right_to_its_precision(case, method):
    mll = objective_of(case.model, method=method)
    double, mean = mll.estimate(), case.model.posterior().mean
    gradient = case.gradient(double.objective)
    case.model.float()
    single, posterior = mll.estimate(), case.model.posterior(method=method)
    assert single.objective.dtype == posterior.stddev.dtype == torch.float32
    assert posterior.sample(2).dtype == torch.float32
    assert abs(single.objective - double.objective) < 2 * single.std_error
    assert_close(case.gradient(single.objective), gradient, 0.01)
    assert_close(posterior.mean, mean, 1e-3)
    case.model.double()
    assert_close(
        objective_of(case.model, method="exact").estimate().objective, case.objective(), 1e-6
    )


@pytest.mark.parametrize("method", ["exact", "slq"])
def test_float32_says_when_it_is_too_coarse(method):
    model = cases.static(80, noise=1e-6).model.float()
    with pytest.warns(saa.ConvergenceWarning, match=r"model.double\(\)"):
        assert not objective_of(model, method=method).estimate().converged


def workflow(model, method):
    options = {"method": method, "num_probes": 3}
    objective, posterior = (
        objective_of(model, **options).estimate().objective,
        model.posterior(method=method, num_samples=4),
    )
    total = posterior.predict([1] * len(posterior.mean))
    return objective, posterior.stddev, posterior.sample(2, seed=0), total.variance


@pytest.mark.parametrize("method", ["exact", "slq"])
def test_no_tensor_is_made_on_the_default_device(build, method):
    expected = workflow(build().model, method)
    with torch.device("meta"):
        found = workflow(build().model, method)
    assert all(map(torch.equal, found, expected, strict=True))


@pytest.mark.parametrize(
    ("method", "noise"), [("slq", saa.GaussianNoise), ("exact", saa.StudentNoise)]
)
def test_fit_makes_no_tensor_on_the_default_device(method, noise):
    def fitted():
        model = cases.static(likelihood=noise()).model
        return saa.fit(objective_of(model, method=method)).objective, saa.cross_validate(model).rmse

    expected = fitted()
    with torch.device("meta"):
        assert fitted() == expected
