import copy
import itertools

import dense
import numpy as np
import pytest
import torch
from dense import assert_close

import torch_saa as saa
from torch_saa._edges.corners import Corners

GRID = saa.Grid(16)
TRUTH = (GRID.points[:, 0] > 0.5).double()
A = torch.eye(16).double().repeat(4, 1) + 0.03 * dense.uniform(0, 64, 16)
DATA = A @ TRUTH + 0.1 * dense.normal(1, 64)


def model_of(data=DATA, matrix=A, **options):
    return saa.InverseModel(matrix, data, saa.EdgePrior(GRID), **options)


@pytest.fixture(scope="module")
def fitted():
    model = model_of()
    return model, saa.fit(model)


@pytest.mark.parametrize("shape", [(5,), (3, 4), (3, 1, 2), (2, 3, 3)])
def test_energies_and_their_precision_against_a_loop_over_corners(shape):
    mask = np.arange(np.prod(shape)).reshape(shape) != 3
    grid = saa.Grid(shape, [(0, 1 + i) for i in range(len(shape))], mask=mask, order="F")
    field, numbers = dense.normal(0, len(grid), 1).requires_grad_(), grid.unknowns()
    sides, expected = np.array(grid.spacing), []
    least = sides[np.array(shape) > 1].min()
    for corner in itertools.product(*(range(x + (x > 1)) for x in shape)):
        around = [x for x in np.argwhere(mask) if np.isin(np.subtract(corner, x), (0, 1)).all()]
        squares = [
            (field[numbers[*a], 0] - field[numbers[*b], 0]) ** 2
            * (least / (abs(a - b) @ sides)) ** 2
            for a, b in itertools.combinations(around, 2)
            if abs(a - b).sum() == 1
        ]
        expected.append(sum(squares, 0 * field.sum()) / max(len(squares), 1))
    corners, plain = Corners(grid, field.detach()), field.detach()
    energies = corners.energies(plain)
    assert_close(energies.flatten(), torch.stack(expected))
    precisions = dense.uniform(1, *energies.shape)
    pairs = zip(corners.stiffnesses(precisions), corners.differences(plain), strict=True)
    pulled = corners.spread([w * x for w, x in pairs])[:, 0]
    assert_close(2 * pulled, dense.gradient(precisions.flatten() @ torch.stack(expected), [field]))


def test_moments_match_a_long_run_with_dense_solves():
    model = model_of(likelihood=saa.GaussianNoise(0.01, fixed=True))
    model.prior.edge_scale = 0.03
    posterior = model.posterior(num_samples=1200)
    rng, D, matrix = np.random.default_rng(0), np.diff(np.eye(16), axis=0), A.numpy()
    field, draws = TRUTH.numpy(), []
    for _ in range(8000):
        weights = 2 * rng.gamma(1.05 / 2, size=15) / (0.03**2 + (D @ field) ** 2)
        covariance = np.linalg.inv(matrix.T @ matrix / 0.01 + D.T * weights @ D)
        mean = covariance @ matrix.T @ DATA.numpy() / 0.01
        draws.append(field := mean + np.linalg.cholesky(covariance) @ rng.normal(size=16))
    means, deviations = np.mean(draws, axis=0), np.std(draws, axis=0)
    # Four standard errors, for about 400 independent draws with heavy tails.
    assert (abs(posterior.mean.numpy() - means) < 0.2 * deviations).all()
    np.testing.assert_allclose(posterior.stddev, deviations, rtol=0.2)
    assert posterior.converged


def test_fit_keeps_the_edge_and_finds_the_noise(fitted):
    model, result = fitted
    low, high = result.interval("noise")
    assert result.converged
    assert low < 0.01 < high
    assert "edge scale" in repr(result)
    posterior = model.posterior()
    assert (posterior.mean - TRUTH).abs().max() < 0.1
    total = posterior.predict(np.ones(16))
    assert total.quantile(0.001) < 8 < total.quantile(0.999)
    assert_close(posterior.at([0.25]).mean[0], posterior.mean[3:5].mean())
    assert_close(posterior.sample(3, seed=1), posterior.sample(3, seed=1))
    assert len(posterior.sample(400).unique(dim=0)) == 400
    assert len(saa.plot.history(result).axes) == 2


def test_a_saved_model_gives_the_same_posterior_and_a_set_value_another(fitted):
    loaded = model_of()
    loaded.load_state_dict(fitted[0].state_dict())
    posterior = loaded.posterior()
    assert_close(posterior.mean, fitted[0].posterior().mean, 1e-6)
    before = posterior.stddev.mean()
    loaded.noise = 0.03
    assert posterior.stddev.mean() != pytest.approx(before.item(), rel=0.1)


def test_groups_weights_gaps_and_units():
    groups, weights = np.arange(128) % 2, 1 + np.arange(128) % 3
    deviations, matrix = (
        torch.tensor(np.sqrt(weights) * np.where(groups, 0.2, 0.02)),
        A.repeat(2, 1),
    )
    data = 1e-6 * (matrix @ (TRUTH + 1e5) + deviations * dense.normal(2, 128))
    data[5] = torch.nan
    noise = saa.GaussianNoise(groups=groups, weights=weights)
    model = model_of(data, 1e3 * matrix, likelihood=noise, drop_missing=True)
    result = saa.fit(model)
    errors = np.subtract(result.hyperparameters["noise"], [4e-16, 4e-14])
    assert (abs(errors) < 3 * np.array(result.std_errors["noise"])).all()
    assert (1e9 * model.posterior().mean - 1e5 - TRUTH).abs().max() < 0.05


def test_cross_validation_prefers_it_for_a_step(fitted):
    saa.fit(smooth := saa.InverseModel(A, DATA, saa.MaternPrior(GRID)))
    folds = np.arange(64) // 32
    found = saa.cross_validate(copy.deepcopy(fitted[0]), folds, num_samples=50)
    assert found.log_score > saa.cross_validate(smooth, folds).log_score
    assert 0.6 < found.z_scores.std() < 1.5


def undersampled_waves(rng):
    waves = np.kron(*[np.fft.fft(np.eye(12))] * 2)[(rng.random(144) < 0.3) | (np.arange(144) == 0)]
    return np.vstack([waves.real, waves.imag]) / 12


@pytest.mark.parametrize(
    "build",
    [undersampled_waves, lambda rng: np.eye(144)[rng.random(144) < 0.7]],
    ids=["mri", "gaps"],
)
@pytest.mark.filterwarnings("ignore::torch_saa.ConvergenceWarning")
@pytest.mark.thorough
def test_data_that_least_squares_fit_at_once(build):
    rng, grid = np.random.default_rng(0), saa.Grid((12, 12))
    matrix, truth = build(rng), (grid.points[:, 0] > 0.4).double()
    data = matrix @ truth.numpy() + rng.normal(0, 0.05, len(matrix))
    saa.fit(model := saa.InverseModel(matrix, data, saa.EdgePrior(grid)), max_evaluations=5)
    assert 0.025 < model.noise.sqrt() < 0.1
    assert (model.posterior().mean - truth).abs().median() < 0.15


def test_an_island_without_data_is_refused():
    grid = saa.Grid(17, mask=np.arange(17) != 8)
    with pytest.raises(ValueError, match="1 of the mask's 2 separate parts"):
        saa.fit(saa.InverseModel(np.eye(16)[:8], DATA[:8], saa.EdgePrior(grid)))


def test_short_chains_say_so():
    with pytest.warns(saa.ConvergenceWarning, match="not mixed"):
        problem = saa.problems.deblurring(16)
        model = saa.InverseModel(problem.operator, problem.data, saa.EdgePrior(problem.grid))
        assert not saa.fit(model, max_evaluations=1).converged


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: saa.SAAMarginalLogLikelihood((x := model_of()).likelihood, x), "cross_validate"),
        (lambda: model_of()(), "not Gaussian"),
        (lambda: model_of(link="exp"), "a link"),
        (lambda: model_of(likelihood=saa.StudentNoise()), "GaussianNoise"),
        (lambda: model_of(hyperprior_rate=1), "hyperpriors"),
        (lambda: model_of().posterior(method="exact"), "sampled"),
        (lambda: saa.fit(model_of(), tolerance=1), "tolerance"),
        (lambda: saa.fit(model_of(DATA[1:], (A - A.mean(1, keepdim=True))[1:])), "level"),
        (lambda: saa.EdgePrior(saa.SphereGrid((4, 8))), "flat"),
    ],
)
def test_what_cannot_work_is_refused(attempt, words):
    with pytest.raises(ValueError, match=words):
        attempt()
