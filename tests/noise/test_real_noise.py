import copy

import cases
import dense
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch
from cases import objective_of, orthogonal_slq
from dense import assert_close, assert_moments
from survey import DATA, ERRORS, A, known, model

import torch_saa as saa
from torch_saa._noise import correlated

SPOILED = DATA + 3.0 * (np.arange(120) % 20 == 0)


@pytest.mark.parametrize(("dim", "nu"), [(1, 0.5), (1, 1.5), (2, 0.5)])
def test_correlated_noise_without_a_matrix(dim, nu, monkeypatch):
    """One neighbour is exact for ν = 1/2 on a line, and otherwise all earlier ones are."""
    monkeypatch.setattr(correlated, "_MAX_DENSE", 0)
    case = cases.correlated_noise(60 if (dim, nu) == (1, 0.5) else 26, dim, nu)
    for mll in (
        objective_of(case.model),
        orthogonal_slq(case.model, preconditioner=saa.SplineBasis(4)),
    ):
        found = mll.estimate().objective
        assert_close(found, case.objective(), 1e-9)
        assert_close(case.gradient(found), case.gradient(case.objective()), 1e-7)
    assert_moments(
        case.model.posterior(method="slq", mean_uncertainty=False).sample(500, seed=0),
        *case.posterior(),
    )
    assert any("approximate" in x for x in saa.fit(case.model).notes) == ((dim, nu) != (1, 0.5))


def test_preconditioner_pays_under_correlated_noise(monkeypatch):
    monkeypatch.setattr(correlated, "_MAX_DENSE", 0)
    built = cases.correlated_noise(300).model
    built.noise = 1e-3
    plain, better = (
        objective_of(built, method="slq", preconditioner=x).estimate() for x in (None, "auto")
    )
    assert better.iterations < plain.iterations / 3


@pytest.mark.parametrize("kind", ["dense", "sparse", "correlated", "student"])
def test_gaps_leave_the_other_rows_as_they_were(kind):
    seen, times = np.arange(120) % 7 > 0, np.arange(120.0)
    matrix = torch.from_numpy(0.5 ** abs(times[:, None] - times))

    def build(rows, data):
        noise = {
            "dense": lambda: saa.GaussianNoise(covariance=matrix[rows][:, rows]),
            "sparse": lambda: saa.GaussianNoise(covariance=matrix[rows][:, rows].to_sparse()),
            "correlated": lambda: saa.CorrelatedNoise(times[rows]),
            "student": saa.StudentNoise,
        }[kind]()
        return saa.fit(model(A[rows], data[rows], likelihood=noise, drop_missing=True)).objective

    assert_close(build(slice(None), np.where(seen, SPOILED, np.nan)), build(seen, SPOILED), 1e-6)


def test_student_objective_is_the_variational_bound():
    noise = saa.StudentNoise(3.0)
    built = model(prior=known(), likelihood=noise, noise=0.01)
    noise.log_weights.data = 0.5 * dense.normal(0, 120)
    prior, extra = scipy.stats.gamma(1.5, scale=1 / 1.5), 0
    for weight in noise.outlier_weights.tolist():
        factor, tau = scipy.stats.gamma(2, scale=weight / 2), np.geomspace(1e-9, 60 * weight, 4001)
        terms = factor.logpdf(tau) - prior.logpdf(tau) + np.log(weight / tau) / 2
        extra += scipy.integrate.simpson(terms * factor.pdf(tau) * tau, x=np.log(tau))
    gaussian = model(
        prior=known(), likelihood=saa.GaussianNoise(0.01, weights=1 / noise.outlier_weights)
    )
    assert_close(
        objective_of(built).estimate().objective,
        objective_of(gaussian).estimate().objective + extra,
        1e-7,
    )
    assert_close(built.posterior().variance, gaussian.posterior().variance)


@pytest.mark.parametrize("method", ["exact", "slq"])
def test_student_noise_finds_outliers_and_is_saved(method):
    robust, plain, fresh = (
        model(data=SPOILED, likelihood=saa.StudentNoise()),
        model(data=SPOILED),
        saa.StudentNoise(),
    )
    result, gaussian = saa.fit(objective_of(robust, method=method)), saa.fit(plain)
    weights = robust.likelihood.outlier_weights
    assert (weights[::20] < 0.02).all() and weights.median() > 0.8
    assert result.objective < gaussian.objective - 50
    assert "StudentNoise" in " ".join(gaussian.notes) and "StudentNoise" not in " ".join(
        result.notes
    )
    saa.fit(clean := model())
    robust_error, plain_error = (
        (x.posterior().mean - clean.posterior().mean).norm() for x in (robust, plain)
    )
    assert robust_error < plain_error / 2
    fresh.load_state_dict(robust.likelihood.state_dict())
    assert torch.equal(model(data=SPOILED, likelihood=fresh).likelihood.outlier_weights, weights)
    robust.set_train_data(targets=DATA)
    assert (robust.likelihood.outlier_weights == 1).all()


def test_student_fit_ends_where_an_optimiser_of_the_bound_does():
    built = model(data=SPOILED, likelihood=saa.StudentNoise(4))
    result = saa.fit(built)
    assert (result.hyperparameters["dof"], result.std_errors["dof"]) == pytest.approx((4, 0))
    mll = objective_of(built)
    optimizer = torch.optim.LBFGS(built.parameters(), max_iter=50, line_search_fn="strong_wolfe")
    optimizer.step(
        lambda: (optimizer.zero_grad(), (loss := mll.estimate().objective).backward(), loss)[2]
    )
    assert -1e-6 < result.objective - mll.estimate().objective < 0.1


def test_student_noise_on_clean_data_is_gaussian():
    robust, plain = model(likelihood=saa.StudentNoise()), model()
    assert abs(saa.fit(robust).objective - saa.fit(plain).objective) < 1.5
    assert_close(robust.posterior().mean, plain.posterior().mean, 0.02)


def test_heavy_tail_note_is_rare_on_data_that_follow_the_model():
    def notes(seed):
        data = A @ known().sample(seed=seed)[0].numpy() + np.random.default_rng(seed).permutation(
            ERRORS
        )
        return " ".join(saa.fit(model(data=data), tolerance=10).notes)

    assert sum("heavy-tailed" in notes(seed) for seed in range(15)) <= 1


def by_hand(case, labels):
    """Errors and variances from dense conditioning, with the mean as the posterior has it."""
    with torch.no_grad():
        psi, residual = case.psi(), case.data - case.A @ case.model.prior.mean
    design = case.A @ torch.cat([x.design for x in case.model.prior.trends()], dim=1)
    errors, variances = torch.zeros(2, len(psi), dtype=torch.float64)
    for out in (labels == x for x in set(labels)):
        inner = psi[~out][:, ~out]
        gain = torch.linalg.solve(inner, psi[~out][:, out]).T
        beta, of_beta = dense.least_squares(inner, design[~out], residual[~out])
        left = design[out] - gain @ design[~out]
        errors[out] = (
            residual[out] - gain @ residual[~out] - left @ beta * (case.design is not None)
        )
        variances[out] = (
            psi[out][:, out] - gain @ psi[~out][:, out] + left @ of_beta @ left.T
        ).diagonal()
    return errors, variances


@pytest.mark.parametrize("closed_form", [True, False])
@pytest.mark.parametrize(
    "build",
    [
        cases.unequal_noise,
        cases.drift,
        cases.missing_data,
        cases.correlated_noise,
        cases.sparse_covariance,
    ],
)
def test_cross_validation_against_dense_algebra(build, closed_form, monkeypatch):
    monkeypatch.setattr("torch_saa._posterior.held_out.affords_exact", lambda *_: closed_form)
    case = build()
    labels, before = np.arange(len(case.data)) % 3, copy.deepcopy(case.model.state_dict())
    found, (errors, variances) = saa.cross_validate(case.model, labels), by_hand(case, labels)
    assert_close(found.z_scores, errors / variances.sqrt(), 1e-7)
    assert_close(found.rmse, errors.square().mean().sqrt(), 1e-7)
    assert_close(
        found.log_score, scipy.stats.norm.logpdf(errors, scale=variances.sqrt()).mean(), 1e-7
    )
    assert found.coverage == (found.z_scores.abs() < 1.96).double().mean()
    assert all(torch.equal(x, before[name]) for name, x in case.model.state_dict().items())


def test_cross_validation_is_refitting_by_hand():
    built, out = model(), np.arange(120) < 30
    saa.fit(built)
    paths = (
        model(A[~out], DATA[~out], built.prior, likelihood=built.likelihood)
        .posterior()
        .predict(A[out])
    )
    expected = (torch.from_numpy(DATA[out]) - paths.mean) / (paths.variance + built.noise).sqrt()
    assert_close(saa.cross_validate(built, out).z_scores[out], expected, 1e-7)
    assert "95 % coverage" in repr(saa.cross_validate(built, 120))


@pytest.mark.parametrize("build", [cases.static, cases.correlated_noise])
def test_sampled_cross_validation_has_the_right_variances(build, monkeypatch):
    monkeypatch.setattr("torch_saa._posterior.held_out.affords_exact", lambda *_: False)
    case, labels = build(300), np.arange(300) % 2
    found, (errors, variances) = (
        saa.cross_validate(case.model, labels, num_samples=100),
        by_hand(case, labels),
    )
    ratios = (found.errors / found.z_scores) ** 2 / variances
    assert_close(found.errors, errors, 1e-7)
    assert abs(ratios.mean() - 1) < 0.05 and ratios.std() < 1.3 * np.sqrt(2 / 100)


def test_cross_validation_prefers_student_noise_for_outliers():
    models = model(data=SPOILED, likelihood=saa.StudentNoise()), model(data=SPOILED)
    robust, plain = (saa.cross_validate(x) for x in models if saa.fit(x).converged)
    assert robust.log_score > plain.log_score + 0.5
    assert abs(robust.z_scores.std() - 1) < 0.25
