"""The Gaussian approximation that the chains move in, and its renewal from their samples."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._nonlinear.problem import InverseProblem, Linearization
from .._operators.sampling import MAX_DENSE_ORDER
from .._planning.plan import Request, is_trivial
from .._posterior.conditioning import Conditioning, PosteriorOptions
from .._system.system import System
from .misfit import Compressed, Misfit
from .targets import DenseTarget, ImplicitTarget, NormalEquations, Target

# Up to this many unknowns, each value of θ gets dense factors. That takes about 40 ms, and a run
# needs a few thousand of them. Beyond it θ is held, so a few factors serve the whole run.
_MAX_DENSE = 700
# The prior on the mean has this standard deviation, under a link whose u has no unit: a factor of
# 20 in s. Otherwise it has the second number of standard errors, and so is practically flat.
_UNITLESS_WIDTH, _FLAT_WIDTH = 3.0, 100.0


@dataclass(frozen=True)
class Approximation:
    """It gives the `Target` of a problem at any θ, if it `can_move`, and else at the present one.

    Attributes:
        options: The user's.
        at: The linearisation of a nonlinear model.
        equations: The Gaussian likelihood as dense matrices, if those are used.
        can_move: Whether a target at another θ is affordable.
    """

    options: PosteriorOptions
    at: Linearization | None
    equations: NormalEquations | None
    can_move: bool

    @classmethod
    def of(
        cls, problem: InverseProblem, at: Linearization | None, options: PosteriorOptions
    ) -> Approximation:
        """The first one, which is that of the default posterior."""
        system, size = _system(problem, at, options), problem.prior.size
        is_open = options.request.preconditioner == "auto"
        if problem.is_linear_gaussian and is_open and is_trivial(system):
            return cls(replace(options, request=Request("exact")), at, None, can_move=True)
        fits = 3 * 8 * size * len(problem.data) < system.workspace.memory
        if problem.is_linear_gaussian and size > _MAX_DENSE:
            return cls(options, at, None, can_move=False)
        if not (is_open and fits and size <= MAX_DENSE_ORDER):
            return cls(options, at, None, can_move=False)
        equations = NormalEquations.of(system, _trend_root(problem, system), Compressed.of(problem))
        return cls(options, at, equations, can_move=size <= _MAX_DENSE)

    def target(self, problem: InverseProblem) -> Target:
        """That of `problem`, at the θ that its modules have now."""
        if self.equations is not None:
            return DenseTarget(problem, self.equations)
        options = replace(self.options, mean_uncertainty=True)
        system = _system(problem, self.at, self.options)
        return ImplicitTarget(problem, Conditioning(system, options, problem.penalty))

    def renewed(self, problem: InverseProblem, fields: Tensor) -> Approximation:
        """Linearised over the samples `fields` (n, k) of u. It sets any outlier weights."""
        at, parts = self.at, problem.nonlinearity
        if (mixture := problem.noise.mixture()) is not None:
            errors = Misfit(problem).signals(fields) - problem.data
            mixture.reweigh(errors.square().mean(dim=0), problem.observed)
        if parts is not None:
            centre, shift = fields.mean(dim=1), fields.var(dim=1) / 2
            if parts.is_exponential:
                shift = (fields - centre[:, None]).exp().mean(dim=1).log()
                centre = centre + shift
            at = problem.linearize(problem.trial(centre, shift))
        if self.equations is None:
            return replace(self, at=at)
        system = _system(problem, at, self.options)
        # The mean keeps its prior, even if another linearisation would see other coefficients.
        system = replace(system, trends=self.equations.system.trends)
        return replace(self, at=at, equations=NormalEquations.of(system, *self.equations[-2:]))


def _system(problem: InverseProblem, at: Linearization | None, options: PosteriorOptions) -> System:
    system = problem.system(at)
    is_held = options.mean_uncertainty is False
    return replace(system, trends=system.trends.held() if is_held else system.trends.unbounded())


def _trend_root(problem: InverseProblem, system: System) -> Tensor:
    """A root (p, p) of the weak prior covariance of the mean's coefficients."""
    link, design = getattr(problem.nonlinearity, "link", None), system.trends.design
    if link is not None and link.is_unitless:
        return _UNITLESS_WIDTH * len(design) ** 0.5 * torch.linalg.qr(design)[1].inverse()
    posterior = Conditioning(system, PosteriorOptions(mean_uncertainty=True))
    return _FLAT_WIDTH * posterior.conditioned.best.root
