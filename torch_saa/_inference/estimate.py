"""What one evaluation of the objective returns."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Estimate:
    """The objective F at one θ, with its accuracy and its cost.

    Attributes:
        objective: F = −log π(θ) + ½ logdet Ψ + ½ rᵀ Ψ⁻¹ r, in nats. Differentiable.
        std_error: Of `objective`, in nats: Monte Carlo, Lanczos truncation and rounding together.
        iterations: Mean Lanczos steps for a probe; 0 for the exact method.
        products: Vectors pushed through A Q Aᵀ, or through its spatial factor if it is separable.
        converged: False if Lanczos stopped short, or the precision is too coarse.
        method: "slq" or "exact".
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
    """

    log_evidence: float
    log_evidence_std_error: float
    degrees_of_freedom: float
    reduced_chi2: float
