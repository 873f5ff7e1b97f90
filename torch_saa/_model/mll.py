"""The marginal likelihood as a GPyTorch objective."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from .._noise.foreign import Likelihood
from .._operators.checks import guarded
from .._operators.operator import Operator
from .._operators.structure import scaled
from .._planning.plan import PreconditionerOption, Request, plan
from .._planning.workload import Workload
from .._preconditioners.preconditioner import Preconditioner
from .._solvers.slq import LanczosOptions
from .._support.errors import ConvergenceWarning
from .._support.inputs import flag, instance, integer, option, positive_number, real_matrix
from .._support.modes import plain_modes, refuse_transforms
from .._support.random import draw_count
from .._support.signatures import ArrayLike
from .._system.gap_groups import split_by_gaps
from .._system.system import System
from .engine import engine_of
from .evaluation import DISTRIBUTIONS, PROBES, Evaluation, Options
from .hyperpriors import no_penalty, penalty_of
from .model import InverseModel
from .parts import (
    forget_saved_preconditioner,
    forward_map_of,
    linearization_of,
    problem_of,
    saved_preconditioner,
)
from .shared_noise import stands_for

# A training loop is stopped after this many calls in a row at which F errs by over a nat for each
# datum. A line search that overshoots returns sooner. The count changes no value of F.
_MAX_ASTRAY = 8


@dataclass(frozen=True)
class Estimate:
    """The objective F at one θ, with its accuracy and its cost.

    Attributes:
        objective: F = −log π(θ) + ½ logdet Ψ + ½ rᵀ Ψ⁻¹ r, in nats. Differentiable.
        std_error: That of `objective`, in nats: Monte Carlo, truncation and rounding together.
        iterations: Mean Lanczos steps for a probe; 0 for the exact method.
        products: Vectors pushed through Q, or through its spatial factor if it is separable.
        converged: False if Lanczos stopped short, or the precision is too coarse.
        method: "slq" or "exact".

    Example:
        >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
        >>> mll = saa.SAAMarginalLogLikelihood(model.likelihood, model)
        >>> mll.estimate().method
        'exact'
    """

    objective: Tensor
    std_error: float
    iterations: float
    products: int
    converged: bool
    method: str


@dataclass(frozen=True)
class Diagnostics:
    """Checks of the model against its data, at one θ.

    Attributes:
        log_evidence: log p(data | θ) in nats, with every constant and no hyperprior.
        log_evidence_std_error: Its standard error.
        degrees_of_freedom: tr(A Q Aᵀ Ψ⁻¹), how many independent features the data determine.
        reduced_chi2: The misfit of the posterior mean in the norm of R⁻¹, over m − those degrees.

    Example:
        >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
        >>> mll = saa.SAAMarginalLogLikelihood(model.likelihood, model)
        >>> 0 < mll.diagnostics().degrees_of_freedom < 3
        True
    """

    log_evidence: float
    log_evidence_std_error: float
    degrees_of_freedom: float
    reduced_chi2: float


class SAAMarginalLogLikelihood(MarginalLogLikelihood):
    """log p(data | θ) + log π(θ), over m: called like GPyTorch's `ExactMarginalLogLikelihood`.

    The probes are fixed, and the solver is a function of θ, so the same θ always gives the same
    value. Where the automatic preconditioner changes, the value steps by about its standard error.

    Args:
        likelihood: `model.likelihood`.
        model: An `InverseModel`.
        method: "slq", "exact", or "auto" for the cheaper.
        num_probes: Random vectors in the estimate of the log-determinant. Default: 24, and in
            `fit` as many as each step needs.
        preconditioner: "auto", None, or a `Preconditioner` such as a `SplineBasis`.
        seed: For the probes.
        probes: "rademacher", "gaussian", or your own (m, N) matrix W with E[W Wᵀ] = N I.
        control_variate: If false, the gradient is the plain trace estimate, which is noisier.
        tolerance: In nats. Lanczos stops when the estimated bias of F is below it. Default:
            0.01, and in `fit` what each step needs.
        max_steps: The most Lanczos steps for a probe.
        reorthogonalize: True, False, or "auto" for only when orthogonality is being lost.
        restricted: If true, the restricted likelihood (REML) of a learned constant or a drift.

    Raises:
        ValueError: If an option is out of range, or `likelihood` is not the model's.

    Example:
        >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
        >>> mll = saa.SAAMarginalLogLikelihood(model.likelihood, model)
        >>> loss = -mll(model(), model.train_targets)
        >>> loss.backward()
    """

    model: InverseModel

    @plain_modes
    def __init__(
        self,
        likelihood: Likelihood,
        model: InverseModel,
        *,
        method: str = "auto",
        num_probes: int | None = None,
        preconditioner: PreconditionerOption = "auto",
        seed: int = 0,
        probes: str | ArrayLike = "rademacher",
        control_variate: bool = LanczosOptions.control_variate,
        tolerance: float | None = None,
        max_steps: int = LanczosOptions.max_steps,
        reorthogonalize: bool | str = LanczosOptions.reorthogonalize,
        restricted: bool = False,
    ) -> None:
        instance(model, "model (the second argument)", InverseModel, "an InverseModel")
        if not stands_for(model.likelihood, likelihood):
            raise ValueError("likelihood must be model.likelihood. Give yours to InverseModel.")
        if engine_of(model.prior):
            raise ValueError(
                f"{type(model.prior).__name__} has no marginal likelihood. Give the model itself "
                "to fit, and compare priors by cross_validate."
            )
        restricted = flag(restricted, "restricted")
        if restricted and not model.prior.trends():
            raise ValueError('restricted=True needs a learned mean: "constant" or a DriftMean.')
        super().__init__(model.likelihood, model)
        given = {
            "num_probes": num_probes if isinstance(probes, str) else probes,
            "tolerance": tolerance,
        }
        num_probes = PROBES if num_probes is None else num_probes
        tolerance = LanczosOptions.tolerance if tolerance is None else tolerance
        lanczos = LanczosOptions(
            positive_number(tolerance, "tolerance", allow_zero=True),
            integer(max_steps, "max_steps"),
            option(reorthogonalize, "reorthogonalize", ("auto", True, False)),
            flag(control_variate, "control_variate"),
        )
        request = Request(method, preconditioner, lanczos, not isinstance(probes, str))
        rows = model.train_targets.shape[-1]
        count = draw_count(
            num_probes, torch.atleast_2d(model.train_targets)[0], "num_probes", minimum=2
        )
        probes = _checked(probes, rows)
        self._astray = 0
        self.options = Options(
            request,
            count,
            probes,
            integer(seed, "seed", minimum=0),
            restricted,
            frozenset(name for name, x in given.items() if x is None),
        )

    @property
    @plain_modes
    @torch.no_grad()
    def basis(self) -> Preconditioner | None:
        """The preconditioner that `method="slq"` begins with at the present θ."""
        system, options = self.model.system().for_many_products(), self._present_options()
        workload = Workload("objective", options.num_probes + system.copies)
        return plan(system, replace(options.request, method="slq"), workload).plan.preconditioner

    @plain_modes
    def refresh(self, *, seed: int | None = None) -> None:
        """With `seed`, draw new probes. Any preconditioner that a loaded state named is dropped."""
        if seed is not None:
            if not isinstance(self.options.probes, str):
                raise ValueError("Probes that you supplied cannot be redrawn. Leave out the seed.")
            self.options = replace(self.options, seed=integer(seed, "seed", minimum=0))
        forget_saved_preconditioner(self.model)

    @plain_modes
    def forward(self, function_dist: MultivariateNormal, target: ArrayLike) -> Tensor:
        """The scalar −(F + (m/2) log 2π) / m, for `function_dist` = `model()`.

        `target` is (m,), or a batch (B, m) whose sets all count in F and in m. It gets a gradient.
        Under `drop_missing=True`, each set may have gaps of its own.
        """
        refuse_transforms()
        instance(function_dist, "The first argument", MultivariateNormal, "the result of model()")
        signal, mean = function_dist.lazy_covariance_matrix, function_dist.mean
        if not isinstance(signal, Operator):
            raise ValueError("The first argument must be model(), without the likelihood's noise.")
        system, forward = getattr(function_dist, "system", None), forward_map_of(self.model)
        if system is None or system.workspace.counter is not forward.counter:
            system = self.model.system()
        if target is not self.model.train_targets:
            target = forward.read(target, "target").squeeze(0)
            target = target if target.ndim else target[None]
        if mean.shape != system.data.shape:
            raise ValueError(f"The first argument must be model(), with {len(system.data)} data.")
        if target.ndim > 1 and system.noise_model.mixture():
            raise ValueError("Outlier weights belong to one data set. Build a model for each.")
        if forward.linearization is not None:
            if target.requires_grad or not torch.equal(target, self.model.train_targets):
                raise ValueError(
                    "A nonlinear model is linearised for its own data. Pass model.train_targets, "
                    "and change them with set_train_data."
                )
            target = system.data
        if signal is not system.signal and target.isnan().any():
            raise ValueError("With gaps in the target, the first argument must be model() itself.")
        system = replace(system, signal=signal, batch=torch.atleast_2d(target).T)
        found, estimate, count = self._evaluate(system, mean)
        worst = max(found, key=lambda x: x.bias)
        self._astray = (self._astray + 1) * (worst.bias > count)
        if self._astray > _MAX_ASTRAY:
            self._astray = 0
            raise ValueError(f"The training loop stays where F has no meaning. {worst.failure}")
        value = -(estimate.objective + self._log_normalizer(system, count)) / count
        return guarded(value, system.forward)

    @plain_modes
    def estimate(self) -> Estimate:
        """F at the model's current θ, with its standard error and its cost."""
        system, failure = self._system()
        estimate = self._evaluate(system)[1]
        return replace(estimate, converged=False) if failure else estimate

    @plain_modes
    def diagnostics(self) -> Diagnostics:
        """The log evidence, the effective degrees of freedom and χ², for one evaluation's cost."""
        with torch.no_grad():
            system, _ = self._system()
        if system.batch.isnan().any():
            raise ValueError("diagnostics needs data sets with the same gaps. Use one at a time.")
        with torch.enable_grad():
            # Scaling R by t: ∂ logdet Ψ = tr(Ψ⁻¹ R), and −∂(rᵀ Ψ⁻¹ r) is the misfit in R⁻¹.
            scale = system.data.new_ones(()).requires_grad_()
            rescaled = replace(system, noise=scaled(system.noise, scale))
            (found,), estimate, count = self._evaluate(rescaled)
            (left_over,) = torch.autograd.grad(found.logdets.mean(), scale, retain_graph=True)
            (chi2,) = torch.autograd.grad(-found.misfit, scale)
        without_hyperprior = (found.logdets.mean() + found.misfit) / 2 + system.offset
        return Diagnostics(
            log_evidence=-without_hyperprior.item() - self._log_normalizer(system, count),
            log_evidence_std_error=estimate.std_error,
            degrees_of_freedom=len(system.data) - left_over.item() / system.copies,
            reduced_chi2=(chi2 / left_over).item(),
        )

    def _system(self) -> tuple[System, str]:
        """The model's, and why the search for its mode failed, if it has one and it did."""
        problem = problem_of(self.model)
        at, failure = linearization_of(self.model, problem, self.options.request)
        return problem.system(at), failure

    def _present_options(self) -> Options:
        options = self.options
        if not isinstance(options.request.preconditioner, str):
            return options
        request = replace(options.request, preconditioner=saved_preconditioner(self.model))
        return replace(options, request=request)

    def _evaluate(
        self, system: System, seen_mean: Tensor | None = None
    ) -> tuple[list[Evaluation], Estimate, int]:
        """One evaluation for each pattern of gaps; their sum; and the number of data."""
        options, before = self._present_options(), system.workspace.products
        found, count = [], 0
        for index, group in enumerate(split_by_gaps(system, restricted=options.restricted)):
            mean = (
                seen_mean if seen_mean is None or group.system is system else seen_mean[group.rows]
            )
            # With the same probes, the groups' errors would add up. The hyperpriors count once.
            own = replace(options, seed=options.seed + index)
            penalty = no_penalty if index else partial(penalty_of, self.model)
            solver = own.solver(own.prepared(group.system, mean))
            found.append(Evaluation(solver, penalty, restricted=options.restricted))
            count += group.system.batch.numel()
        if failure := max(x.failure for x in found):
            warnings.warn(failure, ConvergenceWarning, stacklevel=4)
        estimate = Estimate(
            objective=torch.stack([x.per_probe.mean() for x in found]).sum(),
            std_error=math.hypot(*(x.std_error for x in found)),
            iterations=max(x.statistics.steps for x in found),
            products=system.workspace.products - before,
            converged=not failure,
            method="slq" if any(len(x.per_probe) > 1 for x in found) else "exact",
        )
        return found, estimate, count

    def _log_normalizer(self, system: System, count: int) -> float:
        spent = system.trends.count if self.options.restricted else 0
        rows = 0 if system.given.noise.law() else count
        return (rows - spent) * math.log(2 * math.pi) / 2


def _checked(probes: Any, rows: int) -> str | Tensor:
    if isinstance(probes, str):
        return option(probes, "probes", tuple(DISTRIBUTIONS))
    matrix = real_matrix(probes, "probes")
    if len(matrix) != rows or matrix.shape[1] < 2:
        raise ValueError(
            f"probes must have shape ({rows}, 2 or more), but has shape {tuple(matrix.shape)}."
        )
    return matrix
