"""After any public change, a model's results are those of a model that is built anew."""

import copy
import warnings

import cases
import numpy as np
import pytest
import torch
from cases import objective_of
from dense import assert_close

import torch_saa as saa


class Subject:
    """A model in use, and the plain inputs from which its twin is built."""

    def __init__(self, build, rng, matrix_free):
        case = build()
        self.rng = rng
        self.build = build
        self.model = case.model
        self.matrix_free = matrix_free
        self.rows = case.model.system().observed
        self.A = case.A.new_zeros(len(self.rows), case.A.shape[1])
        self.A[self.rows] = case.A
        self.data = torch.full_like(self.A[:, 0], torch.nan).masked_scatter(self.rows, case.data)
        if matrix_free:
            A = saa.FunctionOperator(
                self.A.matmul,
                self.A.T.matmul,
                self.A.shape,
                batched=True,
                input_dtype=torch.float64,
            )
            self.model = self.model_of(A, self.data, case.model.prior, case.model.likelihood)
        self.live = views_of(self.model)

    @staticmethod
    def model_of(A, data, prior, likelihood):
        return saa.InverseModel(A, data, prior, likelihood=likelihood, drop_missing=True)

    def fresh(self):
        parts = copy.deepcopy((self.model.prior, self.model.likelihood))
        model = self.model_of(self.A.clone(), self.data, *parts)
        # A new model would give a start to whatever has none.
        model.load_state_dict(self.model.state_dict())
        return model

    def normal(self, *shape):
        return torch.from_numpy(np.asarray(self.rng.standard_normal(shape)))

    def pick(self, options):
        options = list(options)
        return options[self.rng.integers(len(options))]

    def other_data(self, gaps):
        data = torch.where(self.rows, self.data.nan_to_num(1), torch.nan)
        data += 0.1 * self.normal(len(data))
        data[self.rng.choice(len(data), gaps)] = torch.nan
        return data

    def disturbed(self, module):
        for parameter in module.parameters():
            parameter.data += 0.2 * self.normal(*parameter.shape)
        return module


def views_of(model):
    exact = objective_of(model, method="exact")
    # At full depth, so that rounding cannot move the step at which Lanczos stops.
    options = {"num_probes": 2, "tolerance": 1e-9, "reorthogonalize": True}
    slq = objective_of(model, method="slq", preconditioner=saa.SplineBasis(3), **options)
    return exact, slq, model.posterior()


@torch.no_grad()
def results_of(exact, slq, posterior):
    return posterior.mean, posterior.variance, exact.estimate().objective, slq.estimate().objective


def set_noise(subject):
    subject.model.noise = subject.rng.uniform(0.02, 0.2)


def write_parameter(subject):
    parameter = subject.pick(subject.model.parameters())
    parameter.data += 0.3 * subject.normal(*parameter.shape)


def freeze_or_release(subject):
    for name, parameter in subject.model.named_parameters():
        # A second level beside that of space is refused.
        is_second_level = name.startswith("prior.time.mean_module")
        parameter.requires_grad_(bool(subject.rng.random() < 0.5) and not is_second_level)


def load_state(subject):
    subject.model.load_state_dict(subject.disturbed(subject.fresh()).state_dict())


def swap_prior(subject):
    size = subject.model.prior.size
    same_kind = subject.disturbed(subject.build().model.prior)
    on_a_line = saa.MaternPrior(saa.Grid(size), 0.5, variance=0.5)
    subject.model.prior = subject.pick([same_kind, on_a_line])


def swap_mean(subject):
    prior = subject.model.prior
    part = getattr(prior, "space", getattr(prior, "field", prior))
    # These covariates always have the same sums, shape and norms.
    ramp = np.linspace(0, 1, part.size)
    covariates = np.column_stack([ramp**0, subject.rng.permutation(ramp)])
    part.mean = subject.pick(
        ["zero", "constant", subject.normal(part.size), *[saa.DriftMean(covariates)] * 3]
    )


def new_data(subject):
    subject.data = subject.other_data(gaps=subject.rng.integers(3) * subject.matrix_free)
    subject.model.set_train_data(targets=subject.data)


def change_operator(subject):
    subject.A *= 1 + subject.pick([1e-4, 0.2]) * subject.normal(*subject.A.shape)
    if subject.rng.random() < 0.5:
        subject.live[1].refresh()


def through_float32(subject):
    subject.model.float()
    with warnings.catch_warnings(action="ignore", category=saa.ConvergenceWarning):
        assert subject.live[2].mean.dtype == torch.float32
    subject.model.double()


def fit_another(subject):
    model = subject.model
    own_prior = saa.MaternPrior(saa.Grid(model.prior.size))
    parts = subject.pick([(model.prior, None), (own_prior, model.likelihood)])
    other = subject.model_of(subject.A.clone(), subject.other_data(gaps=2), *parts)
    with warnings.catch_warnings(action="ignore", category=saa.ConvergenceWarning):
        saa.fit(other, tolerance=10, max_evaluations=3)


CHANGES = [
    set_noise,
    write_parameter,
    freeze_or_release,
    load_state,
    swap_prior,
    swap_mean,
    new_data,
    through_float32,
    fit_another,
]


def check_changes(build, seed, matrix_free, count):
    rng = np.random.default_rng(seed)
    subject = Subject(build, rng, matrix_free)
    results_of(*subject.live)
    done = []
    for _ in range(count):
        change = subject.pick(CHANGES + [change_operator] * 3 * matrix_free)
        change(subject)
        done.append(change.__name__)
        expected = results_of(*views_of(subject.fresh()))
        try:
            for found, right in zip(results_of(*subject.live), expected, strict=True):
                assert_close(found, right, 1e-7)
        except AssertionError as error:
            error.add_note(f"After {done}")
            raise


@pytest.mark.parametrize("matrix_free", [False, True], ids=["as_given", "matrix_free"])
@pytest.mark.parametrize("build", cases.EVERY_KIND)
def test_results_follow_any_sequence_of_changes(build, matrix_free):
    seed = [cases.EVERY_KIND.index(build), matrix_free]
    check_changes(build, seed, matrix_free, count=4)
