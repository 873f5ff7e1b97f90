"""The user's model: A, the data, a prior and a noise model."""

from collections.abc import Mapping
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import GP
from gpytorch.priors import Prior as Hyperprior
from torch import Tensor

from .._noise.foreign import Likelihood, as_noise, cut_to_rows
from .._noise.gaussian import GaussianNoise
from .._operators.base import Operator
from .._operators.forward import as_operator
from .._operators.function import check_adjoint as dot_test
from .._operators.matrices import Sparse
from .._operators.structure import select_rows
from .._preconditioners.choice import Request
from .._priors.base import Prior
from .._solvers.choice import Strategy
from .._solvers.lanczos import LanczosOptions
from .._solvers.system import System, Workspace
from .._support.inputs import instance, integer, positive_number, real_vector
from .._support.memory import DEFAULT_MEMORY_LIMIT
from .._support.state import restored
from .._support.team import Team
from .conditioning import PosteriorOptions
from .posterior import Posterior, Tracker
from .start import start_from_data

FORMAT_VERSION = 1


class InverseModel(GP):
    """The problem data = A s + noise, with a Gaussian prior on s. Works in float64.

    Args:
        A: (m, n). A torch tensor, a NumPy array, a SciPy sparse matrix, a SciPy or PyLops
            operator, or a `LinearOperator`. The model is put on A's device.
        data: (m,) measurements.
        prior: On the n unknowns.
        noise: The start value of the noise variance, in squared units of the data.
        likelihood: A `Noise` (by default `GaussianNoise`), or a Gaussian one of GPyTorch's.
        hyperprior_rate: γ in −log π(θ) = γ (noise variance + prior std + each length scale).
        drop_missing: If true, rows whose datum is NaN or masked are left out.
        check_adjoint: If true, a matrix-free A must pass a dot test.
        memory_limit: In bytes. A step that needs more is refused, and "auto" avoids it.
        distributed: If true, the products are shared out over the ranks of `torch.distributed`.
    """

    # GPyTorch's and BoTorch's loops call model(*model.train_inputs).
    train_inputs = ()
    train_targets: Tensor
    _observed: Tensor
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
        instance(prior, "prior", Prior, "a Prior, such as a MaternPrior")
        likelihood = GaussianNoise() if likelihood is None else likelihood
        instance(likelihood, "likelihood", Likelihood, "a GaussianNoise or a Gaussian likelihood")
        rate = positive_number(hyperprior_rate, "hyperprior_rate", allow_zero=True)
        memory_limit, team = positive_number(memory_limit, "memory_limit"), Team(distributed)

        operator, values = as_operator(A), real_vector(data, "data", allow_nan=True)
        _check_shape(operator, len(values), prior.size)
        observed = _find_observed(values, drop_missing)
        as_noise(likelihood).check(observed)
        if check_adjoint:
            dot_test(operator)
        if not observed.all():
            selection = Sparse.selection(observed.numpy(), len(observed))
            operator = select_rows(selection.to(operator.device), operator)
        targets = values[observed].to(operator.device)

        axes = sum(x.points.shape[1] for field in prior.fields()[:1] for x in field.domains)
        # The name is part of the saved format.
        self._forward = Workspace(operator, axes, team, memory_limit)
        self.prior, self.likelihood = prior, cut_to_rows(likelihood, observed)
        self.register_buffer("train_targets", targets, persistent=False)
        self.register_buffer("_observed", observed, persistent=False)
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION, device="cpu"))
        if rate:
            self.register_prior("hyperprior", _ExponentialDecay(rate), _hyperprior_terms)
        self.to(operator.device, torch.float64)
        with restored(self, on_success=False), torch.no_grad():
            pulled = operator.t_times(targets[:, None])
            team.check_agreement(targets.new_tensor([len(targets), targets.norm(), pulled.norm()]))
            if noise is not None:
                self.noise = noise
            start_from_data(self.system())

    @property
    def operator(self) -> Operator:
        """A (m, n) as a `LinearOperator`, without the rows that have no datum. Differentiable."""
        operator = self._forward.operator
        return operator.with_gradients() if torch.is_grad_enabled() else operator

    @property
    def noise(self) -> Tensor:
        """The noise variance: a scalar, or one for each group. Differentiable and settable."""
        return as_noise(self.likelihood).noise

    @noise.setter
    def noise(self, value: Any) -> None:
        as_noise(self.likelihood).noise = value

    def system(self) -> System:
        """The problem at the present θ, as a `Preconditioner` receives it."""
        noise = as_noise(self.likelihood)
        return System(
            self.operator, self.train_targets, self.prior, noise, self._observed, self._forward
        )

    def marginal_covariance(self) -> Operator:
        """Ψ = A Q Aᵀ + R (m, m) as a `LinearOperator`. Differentiable."""
        return self.system().psi

    def forward(self) -> MultivariateNormal:
        """The prior distribution of A s. Its covariance is a `LinearOperator`."""
        system = self.system()
        distribution = MultivariateNormal(system.forward @ self.prior.mean, system.signal)
        # So that a likelihood can tell which of its rows have a datum.
        distribution.system = system
        return distribution

    def hyperparameters(self) -> dict[str, Any]:
        """θ as plain numbers (lists, where there are several), in the user's units."""
        with torch.no_grad():
            return {name: x.tolist() for name, x in self.system().hyperparameters().items()}

    def posterior(
        self,
        *,
        method: str = "auto",
        preconditioner: Request = "auto",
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
        if mean_uncertainty and not self.prior.trends():
            raise ValueError('mean_uncertainty needs a learned mean: "constant" or a DriftMean.')
        lanczos = LanczosOptions(max_steps=integer(max_steps, "max_steps"))
        options = PosteriorOptions(
            Strategy(method, preconditioner, lanczos),
            mean_uncertainty,
            integer(num_samples, "num_samples", minimum=2),
            integer(seed, "seed", minimum=0),
        )
        return Posterior(Tracker(self.system, self.state_dict, options))

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """As in torch, but a state that does not fit leaves the model as it was."""
        try:
            with restored(self, on_success=False):
                return super().load_state_dict(state_dict, *args, **kwargs)
        except RuntimeError as error:
            raise ValueError(
                "The state_dict does not fit this model. Build the model with the same kind of "
                f"prior, mean and noise as the one that was saved. {error}"
            ) from error

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any) -> None:
        version = int(state_dict.get(f"{prefix}format_version", FORMAT_VERSION))
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The state_dict has format version {version}, but this release reads up to "
                f"{FORMAT_VERSION}. Upgrade torch_saa."
            )
        super()._load_from_state_dict(state_dict, prefix, *args)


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
    return torch.cat(
        [
            (value.sqrt() if name.endswith("variance") else value).flatten()
            for name, value in model.system().hyperparameters().items()
            if name.endswith(("noise", "variance", "lengthscale"))
        ]
    )


def _check_shape(operator: Operator, data: int, unknowns: int) -> None:
    if operator.shape == (data, unknowns):
        return
    transposed = operator.shape == (unknowns, data)
    raise ValueError(
        f"A must have shape ({data}, {unknowns}), with a row for each datum and a column for each "
        f"unknown of the prior, but has shape {tuple(operator.shape)}. "
        + ("It looks transposed: pass A.T." if transposed else "Check the data, grid and mask.")
    )


def _find_observed(data: Tensor, drop_missing: bool) -> Tensor:
    observed = ~data.isnan()
    if not observed.any():
        raise ValueError("data must have at least one finite value, but all are NaN or masked.")
    if not (observed.all() or drop_missing):
        raise ValueError(
            f"data must be finite, but {int((~observed).sum())} of its entries are NaN or masked. "
            "Pass drop_missing=True to leave those rows out."
        )
    return observed
