"""The marginal likelihood as a GPyTorch objective."""

import math
import warnings
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from ._drift import Drift
from ._errors import ConvergenceWarning
from ._estimate import Diagnostics, Estimate, standard_error
from ._functions.slq import LanczosOptions
from ._functions.terms import Solver, logdet_and_inverse_form
from ._inputs import instance, integer, option, positive_number, real_matrix, real_vector
from ._means import DriftMean
from ._model import InverseModel
from ._noise import Likelihood, noise_diagonal
from ._operators.base import Operator
from ._operators.psi import Psi
from ._precision import precision_failure, rounding_error
from ._preconditioners.bases import Basis
from ._random import draw_count, gaussian, generator, rademacher
from ._solvers import Preconditioner, Strategy

_DISTRIBUTIONS = {"rademacher": rademacher, "gaussian": gaussian}
# For weighing the exact method against Lanczos: generous, since the exact one has no error.
_STEPS_PER_PROBE = 25


class SAAMarginalLogLikelihood(MarginalLogLikelihood):
    """log p(data | θ) + log π(θ), over m: called like GPyTorch's `ExactMarginalLogLikelihood`.

    The probes and the basis are fixed, so the same θ always gives the same value.

    Args:
        likelihood: `model.likelihood`.
        model: An `InverseModel`.
        method: "slq", "exact", or "auto" for the cheaper.
        num_probes: Random vectors in the estimate of the log-determinant.
        preconditioner: "auto", None, a `ChebyshevBasis` or a `SplineBasis`.
        seed: For the probes.
        probes: "rademacher", "gaussian", or your own (m, N) matrix W with E[W Wᵀ] = N I.
        control_variate: If false, the gradient is the plain trace estimate, which is noisier.
        tolerance: In nats. Lanczos stops when the estimated bias of F is below it.
        max_steps: The most Lanczos steps for a probe.
        reorthogonalize: True, False, or "auto" for only when orthogonality is being lost.
        restricted: If true, the restricted likelihood (REML) of a learned constant or a drift.
    """

    model: InverseModel

    def __init__(
        self,
        likelihood: Likelihood,
        model: InverseModel,
        *,
        method: str = "auto",
        num_probes: int = 24,
        preconditioner: Preconditioner = "auto",
        seed: int = 0,
        probes: Any = "rademacher",
        control_variate: bool = LanczosOptions.control_variate,
        tolerance: float = LanczosOptions.tolerance,
        max_steps: int = LanczosOptions.max_steps,
        reorthogonalize: bool | str = LanczosOptions.reorthogonalize,
        restricted: bool = False,
    ) -> None:
        instance(model, "model (the second argument)", InverseModel, "an InverseModel")
        if likelihood is not model.likelihood:
            raise ValueError("likelihood must be model.likelihood. Give yours to InverseModel.")
        if restricted and model.prior._linear_mean is None:
            raise ValueError('restricted=True needs a learned mean: "constant" or a DriftMean.')
        super().__init__(likelihood, model)
        lanczos = LanczosOptions(
            positive_number(tolerance, "tolerance", allow_zero=True),
            integer(max_steps, "max_steps"),
            option(reorthogonalize, "reorthogonalize", ("auto", True, False)),
            option(control_variate, "control_variate", (True, False)),
            model._forward.memory_limit,
        )
        self._strategy, self._restricted = Strategy(method, preconditioner, lanczos), restricted
        self._seed = integer(seed, "seed", minimum=0)
        self._num_probes = draw_count(num_probes, len(model.train_targets), "num_probes", minimum=2)
        self._distribution, self._probes = self._check_probes(probes)

    @property
    def basis(self) -> Basis | None:
        """The basis of the preconditioner that `method="slq"` uses."""
        model = self.model
        with torch.no_grad():
            psi = model._psi(model._signal(model._operator()))
        return model._forward.resolve(self._strategy.preconditioner, model.prior, psi)

    def refresh(self, *, seed: int | None = None) -> None:
        """Choose the automatic basis again, for the current θ. With `seed`, draw new probes too."""
        if seed is not None:
            if self._distribution is None:
                raise ValueError("Probes that you supplied cannot be redrawn. Leave out the seed.")
            self._seed, self._probes = integer(seed, "seed", minimum=0), None
        self.model._forward.forget_choice()

    def forward(self, function_dist: MultivariateNormal, target: Any) -> Tensor:
        """The scalar −(F + (m/2) log 2π) / m, for `function_dist` = `model()`."""
        instance(function_dist, "The first argument", MultivariateNormal, "the result of model()")
        signal, mean = function_dist.lazy_covariance_matrix, function_dist.mean
        if not isinstance(signal, Operator):
            raise ValueError("The first argument must be model(), without the likelihood's noise.")
        if target is not self.model.train_targets:
            target = real_vector(target, "target").to(mean)
        if target.shape != mean.shape:
            raise ValueError(f"target must have {len(mean)} entries, as model.train_targets has.")
        estimate = self._publish(self._evaluate(self.model._psi(signal), target, mean))
        return -(estimate.objective + self._log_normalizer()) / len(target)

    def estimate(self) -> Estimate:
        """F at the model's current θ, with its standard error and its cost."""
        return self._publish(self._estimate())

    def diagnostics(self) -> Diagnostics:
        """The log evidence, the effective degrees of freedom and χ², for one evaluation's cost."""
        model, data = self.model, self.model.train_targets
        with torch.no_grad():
            prior = model()
            noise = noise_diagonal(model.likelihood, len(data))
            hyperprior = self._log_hyperprior()
        with torch.enable_grad():
            # Scaling R by t: ∂ logdet Ψ = tr(Ψ⁻¹ R), and −∂(rᵀ Ψ⁻¹ r) is the misfit in R⁻¹.
            scale = noise.new_ones(()).requires_grad_()
            psi = Psi(prior.lazy_covariance_matrix, scale * noise)
            solver = self._solver(psi)
            logdets, misfit, _ = self._terms(solver, data, prior.mean, profile=False)
            (left_over,) = torch.autograd.grad(logdets.mean(), scale, retain_graph=True)
            (chi2,) = torch.autograd.grad(-misfit, scale)
        estimate = self._publish(self._summarize(solver, logdets, misfit, None))
        return Diagnostics(
            log_evidence=-(estimate.objective + hyperprior).item() - self._log_normalizer(),
            log_evidence_std_error=estimate.std_error,
            degrees_of_freedom=len(data) - left_over.item(),
            reduced_chi2=(chi2 / left_over).item(),
        )

    def _estimate(self, *, profile: bool = False) -> Estimate:
        """As `estimate`, with no side effect. `profile` fits any linear mean in closed form."""
        prior = self.model()
        psi = self.model._psi(prior.lazy_covariance_matrix)
        return self._evaluate(psi, self.model.train_targets, prior.mean, profile=profile)

    def _estimate_surrogate(self, basis: Basis) -> Estimate:
        """The profiled objective with Ψ̂ in place of Ψ."""
        model, data = self.model, self.model.train_targets
        noise = noise_diagonal(model.likelihood, len(data))
        solver = model._forward.surrogate_solver(basis, model.prior, noise)
        mean = model._operator() @ model.prior._mean()
        return self._summarize(solver, *self._terms(solver, data, mean, profile=True))

    def _evaluate(self, psi: Psi, data: Tensor, mean: Tensor, *, profile: bool = False) -> Estimate:
        solver = self._solver(psi)
        return self._summarize(solver, *self._terms(solver, data, mean, profile=profile))

    def _is_exact(self, psi: Psi) -> bool:
        return self._strategy.is_exact(psi, self._num_probes * _STEPS_PER_PROBE)

    def _solver(self, psi: Psi) -> Solver:
        exact = self._is_exact(psi)
        probes = psi.zeros(psi.shape[0], 0) if exact else self._probes_like(psi.noise)
        model = self.model
        return model._forward.solver(self._strategy, model.prior, psi, exact=exact, probes=probes)

    def _terms(
        self, solver: Solver, data: Tensor, mean: Tensor, *, profile: bool
    ) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor] | None]:
        """The log-determinant from each probe, the misfit, and any fitted β with its errors."""
        linear = self.model.prior._linear_mean
        if linear is None or not (profile or self._restricted or isinstance(linear, DriftMean)):
            logdets, form = logdet_and_inverse_form(solver, (data - mean)[:, None])
            return logdets, form[0, 0], None
        drift = Drift(self.model._operator() @ self.model.prior._design(), data)
        logdets, form = logdet_and_inverse_form(solver, drift.rhs)
        if self._restricted:
            logdets = logdets + drift.information_logdet(form)
        with torch.no_grad():
            fitted = drift.coefficients(form), drift.error_roots(form)[1].norm(dim=1)
        return logdets, drift.misfit(form), fitted

    def _summarize(
        self, solver: Solver, logdets: Tensor, misfit: Tensor, drift: tuple[Tensor, Tensor] | None
    ) -> Estimate:
        report, rows = solver.report, len(self.model.train_targets)
        per_probe = (logdets + misfit) / 2 - self._log_hyperprior()
        objective = per_probe.mean()
        if not objective.isfinite():
            raise ValueError(
                "The objective is not finite. Check that the mean and the hyperparameters are, "
                "and that each lies where its prior has density."
            )
        rounding = rounding_error(objective.dtype, report.signal_to_noise, rows)
        rounding += 4 * torch.finfo(objective.dtype).eps * (logdets[0].abs() + misfit).item()
        bias = report.truncation / 2 + rounding
        failure = report.failure or precision_failure(objective.dtype, report.signal_to_noise, rows)
        return Estimate(
            objective=objective,
            std_error=math.hypot(standard_error(per_probe), bias),
            iterations=report.iterations,
            products=report.products,
            converged=not failure,
            method="slq" if len(logdets) > 1 else "exact",
            _per_probe=per_probe,
            _bias=bias,
            _failure=failure,
            _drift=drift,
        )

    def _publish(self, estimate: Estimate) -> Estimate:
        """The side effects of an evaluation that the user asked for."""
        self._keep_drift(estimate)
        if not estimate.converged:
            warnings.warn(estimate._failure, ConvergenceWarning, stacklevel=3)
        return estimate

    def _keep_drift(self, estimate: Estimate) -> None:
        if estimate._drift is not None:
            self.model.prior._factors[-1].mean_module._assign(estimate._drift[0])

    def _log_hyperprior(self) -> Tensor | float:
        priors = self.model.named_priors()
        return sum(prior.log_prob(closure(owner)).sum() for _, owner, prior, closure, _ in priors)

    def _log_normalizer(self) -> float:
        linear = self.model.prior._linear_mean
        spent = linear.coefficients.numel() if linear is not None and self._restricted else 0
        return (len(self.model.train_targets) - spent) * math.log(2 * math.pi) / 2

    def _check_probes(self, probes: Any) -> tuple[str | None, Tensor | None]:
        if isinstance(probes, str):
            return option(probes, "probes", tuple(_DISTRIBUTIONS)), None
        matrix, rows = real_matrix(probes, "probes"), len(self.model.train_targets)
        if len(matrix) != rows or matrix.shape[1] < 2:
            raise ValueError(
                f"probes must have shape ({rows}, 2 or more), but has shape {tuple(matrix.shape)}."
            )
        return None, matrix

    def _probes_like(self, like: Tensor) -> Tensor:
        if self._probes is None:
            draw = _DISTRIBUTIONS[str(self._distribution)]
            rows = len(self.model.train_targets)
            self._probes = draw(generator(self._seed), rows, self._num_probes, like.double())
        return self._probes.to(like)
