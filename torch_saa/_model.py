"""The user's model: A, the data, a prior and a noise model."""

from collections.abc import Mapping
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import GP
from gpytorch.priors import Prior as Hyperprior
from torch import Tensor

from ._conditioning import PosteriorOptions
from ._functions.slq import LanczosOptions
from ._inputs import instance, integer, positive_number, real_vector
from ._means import FixedMean, LearnedConstant, LinearCoefficients
from ._memory import DEFAULT_MEMORY_LIMIT
from ._noise import GaussianNoise, Likelihood, noise_diagonal, noise_level, observed_rows, set_noise
from ._operators import function
from ._operators.base import Operator
from ._operators.composite import Product
from ._operators.forward import as_operator
from ._operators.matrices import Sparse
from ._operators.psi import Psi
from ._operators.structure import project
from ._posterior import Posterior
from ._priors import MaternPrior, Prior
from ._solvers import Forward, Preconditioner, Strategy
from ._start import StartValues, start_values
from ._team import Team

FORMAT_VERSION = 1


class InverseModel(GP):
    """The problem data = A s + noise, with a Gaussian prior on s. Works in float64.

    Args:
        A: (m, n). A torch tensor, a NumPy array, a SciPy sparse matrix, a SciPy or PyLops
            operator, or a `LinearOperator`. The model is put on A's device.
        data: (m,) measurements.
        prior: On the n unknowns.
        noise: The start value of the noise variance, in squared units of the data.
        likelihood: A `GaussianNoise` (the default), or one of GPyTorch's Gaussian likelihoods.
        hyperprior_rate: γ in −log π(θ) = γ (noise variance + prior std + each length scale).
        drop_missing: If true, rows whose datum is NaN or masked are left out.
        check_adjoint: If true, a matrix-free A must pass a dot test.
        memory_limit: In bytes. A step that needs more is refused, and "auto" avoids it.
        distributed: If true, the products are shared out over the ranks of `torch.distributed`.
    """

    # GPyTorch's and BoTorch's loops call model(*model.train_inputs).
    train_inputs = ()
    train_targets: Tensor
    format_version: Tensor

    def __init__(
        self,
        A: Any,
        data: Any,
        prior: Prior,
        *,
        noise: Any = None,
        likelihood: Likelihood | None = None,
        hyperprior_rate: float = 0.0,
        drop_missing: bool = False,
        check_adjoint: bool = True,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
        distributed: bool = False,
    ) -> None:
        super().__init__()
        instance(prior, "prior", Prior, "a MaternPrior, GaussianPrior or KroneckerPrior")
        likelihood = GaussianNoise() if likelihood is None else likelihood
        instance(likelihood, "likelihood", Likelihood, "a GaussianNoise or a Gaussian likelihood")
        rate = positive_number(hyperprior_rate, "hyperprior_rate", allow_zero=True)
        memory_limit, team = positive_number(memory_limit, "memory_limit"), Team(distributed)

        operator, values = as_operator(A), real_vector(data, "data", allow_nan=True)
        _check_shape(operator, len(values), prior._size)
        observed = _observed(values, drop_missing)
        rows = observed_rows(likelihood, observed)
        if check_adjoint:
            function.check_adjoint(operator)
        if not observed.all():
            selection = Sparse.selection(observed.numpy(), len(observed))
            operator = Product(selection.to(operator.device), operator)
        targets = values[observed].to(operator.device)

        axes = sum(factor._points.shape[1] for factor in prior._factors)
        self._forward = Forward(operator, axes, team, memory_limit)
        self.prior, self.likelihood = prior, likelihood
        self.register_buffer("train_targets", targets, persistent=False)
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION, device="cpu"))
        if rate:
            self.register_prior("hyperprior", _ExponentialDecay(rate), _hyperprior_terms)
        self.to(operator.device, torch.float64)

        weights = rows.get("weights", targets.new_ones(1)).to(targets)
        self._start = start_values(operator, targets, prior, weights, memory_limit)
        team.check_agreement(targets.new_tensor([len(targets), self._start.variance]))
        self._set_start(self._start, noise)
        for name, per_datum in rows.items():
            dtype = targets.dtype if per_datum.is_floating_point() else per_datum.dtype
            setattr(likelihood.noise_covar, name, per_datum.to(targets.device, dtype))

    @property
    def noise(self) -> Tensor:
        """The noise variance: a scalar, or one for each group. Differentiable and settable."""
        return noise_level(self.likelihood)

    @noise.setter
    def noise(self, value: Any) -> None:
        set_noise(self.likelihood, value)

    def forward(self) -> MultivariateNormal:
        """The prior distribution of A s. Its covariance is a `LinearOperator`."""
        operator = self._operator()
        return MultivariateNormal(operator @ self.prior._mean(), self._signal(operator))

    def hyperparameters(self) -> dict[str, Any]:
        """θ as plain numbers (lists, where there are several), in the user's units."""
        return {name: value.tolist() for name, value in self._hyperparameters().items()}

    def posterior(
        self,
        *,
        method: str = "auto",
        preconditioner: Preconditioner = "auto",
        mean_uncertainty: bool = False,
        num_samples: int = 1000,
        max_steps: int = LanczosOptions.max_steps,
        seed: int = 0,
    ) -> Posterior:
        """The distribution of the unknowns given the data. It follows the model's current θ.

        Args:
            method: "exact", "slq" (Lanczos solves, and variances from samples) or "auto".
            preconditioner: As for `SAAMarginalLogLikelihood`.
            mean_uncertainty: If true, the error of a learned constant or drift is included.
            num_samples: Draws behind a variance that is not exact. The relative standard error
                of each standard deviation is at most 1 / √(2 · num_samples).
            max_steps: The most Lanczos steps in one solve.
            seed: For those draws.
        """
        if mean_uncertainty and self.prior._linear_mean is None:
            raise ValueError('mean_uncertainty needs a learned mean: "constant" or a DriftMean.')
        lanczos = LanczosOptions(
            max_steps=integer(max_steps, "max_steps"), memory_limit=self._forward.memory_limit
        )
        options = PosteriorOptions(
            Strategy(method, preconditioner, lanczos),
            mean_uncertainty,
            integer(num_samples, "num_samples", minimum=2),
            integer(seed, "seed", minimum=0),
        )
        return Posterior(self, options)

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """As in torch, but a state that does not fit leaves the model as it was."""
        before = self._snapshot()
        try:
            return super().load_state_dict(state_dict, *args, **kwargs)
        except RuntimeError as error:
            super().load_state_dict(before)
            raise ValueError(
                "The state_dict does not fit this model. Build the model with the same kind of "
                f"prior, mean and noise as the one that was saved. {error}"
            ) from error

    def _snapshot(self) -> dict[str, Tensor]:
        """A `state_dict` that later changes to the model do not reach."""
        return {name: tensor.clone() for name, tensor in self.state_dict().items()}

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any) -> None:
        version = int(state_dict.get(f"{prefix}format_version", FORMAT_VERSION))
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The state_dict has format version {version}, but this release reads up to "
                f"{FORMAT_VERSION}. Upgrade torch_saa."
            )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _operator(self) -> Operator:
        """A, tied to its own trainable tensors if gradients are being recorded."""
        operator = self._forward.operator
        return operator.with_gradients() if torch.is_grad_enabled() else operator

    def _signal(self, operator: Operator, covariance: Operator | None = None) -> Operator:
        """A Q Aᵀ."""
        if covariance is None:
            covariance = self.prior._covariance(self._forward.memory_limit)
        return project(operator, covariance, self._forward.team)

    def _psi(self, signal: Operator) -> Psi:
        return Psi(signal, noise_diagonal(self.likelihood, signal.shape[0]))

    def _hyperparameters(self) -> dict[str, Tensor]:
        mean = self.prior._factors[-1].mean_module
        if isinstance(mean, LinearCoefficients):
            level = mean.coefficients
        else:
            level = mean.values.mean() if isinstance(mean, FixedMean) else self.prior._mean().mean()
        scales = self.prior._lengthscales()
        return {"noise": self.noise, "variance": self.prior.variance, **scales, "mean": level}

    def _set_start(self, start: StartValues, noise: Any) -> None:
        """Fill in whatever the user gave no start value for. Errors come before any change."""
        if noise is not None:
            self.noise = noise
        elif getattr(self.likelihood, "_unstarted", False):
            if not self.likelihood.noise_covar.raw_noise.requires_grad:
                raise ValueError("GaussianNoise(fixed=True) needs the variance, or weights.")
            self.noise = start.noise
        last = self.prior._factors[-1]
        if isinstance(last, MaternPrior) and "variance" in last._unstarted:
            last.variance = start.variance
        if "mean" in last._unstarted and start.coefficients is not None:
            if isinstance(last.mean_module, LearnedConstant):
                last.mean_module.scale.fill_(start.variance**0.5)
            last.mean_module._assign(start.coefficients)
        last._unstarted.clear()


class _ExponentialDecay(Hyperprior, torch.nn.Module):
    """log π = −rate · value, without the normalising constant."""

    def __init__(self, rate: float) -> None:
        torch.nn.Module.__init__(self)
        self.rate = rate

    def log_prob(self, x: Tensor) -> Tensor:
        return -self.rate * x

    def __repr__(self) -> str:
        return f"ExponentialDecay(rate={self.rate:g})"


def _hyperprior_terms(model: InverseModel) -> Tensor:
    terms = (model.noise, model.prior.variance.sqrt(), *model.prior._lengthscales().values())
    return torch.cat([term.flatten() for term in terms])


def _check_shape(operator: Operator, data: int, unknowns: int) -> None:
    if operator.shape == (data, unknowns):
        return
    transposed = operator.shape == (unknowns, data)
    raise ValueError(
        f"A must have shape ({data}, {unknowns}), with a row for each datum and a column for each "
        f"unknown of the prior, but has shape {tuple(operator.shape)}. "
        + ("It looks transposed: pass A.T." if transposed else "Check the data, grid and mask.")
    )


def _observed(data: Tensor, drop_missing: bool) -> Tensor:
    observed = ~data.isnan()
    if not observed.any():
        raise ValueError("data must have at least one finite value, but all are NaN or masked.")
    if not (observed.all() or drop_missing):
        raise ValueError(
            f"data must be finite, but {int((~observed).sum())} of its entries are NaN or masked. "
            "Pass drop_missing=True to leave those rows out."
        )
    return observed
