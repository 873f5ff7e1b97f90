"""Damped Gauss–Newton steps, from one linearisation to the next."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._operators.nonlinear import ForwardFailure
from .._operators.whitening import whitener
from .._planning.plan import Request
from .._posterior.conditioning import Conditioning, PosteriorOptions
from .._posterior.rough_variances import RoughVariances
from .._support.errors import ConvergenceWarning
from .problem import InverseProblem, Linearization, Trial

# A loop that has not converged in this many rounds cycles or crawls. With a user's Jacobian, each
# round is costly, and it gets a third of them.
MOST_ROUNDS = 300
# The search stops when a step would lower −log posterior by less than this, in nats: a seventh of a
# standard deviation, or a third where each step takes a user's Jacobian. With many data it stops at
# the last number for each datum.
_TOLERANCE, _COSTLY_TOLERANCE, _TOLERANCE_EACH = 0.01, 0.05, 2e-5
# Armijo's rule: a step must reach this share of its predicted decrease. It is halved at most this
# many times, down to about 10⁻⁷ of its length.
_SUFFICIENT, _HALVINGS = 0.25, 24
# An inexact Jacobian predicts decreases that no step has. If the prediction is below the first
# number in nats, or the second for each datum, three halvings that fail end the search.
_INEXACT_DECREASE, _INEXACT_EACH = 3.0, 0.02
# A change of the shift below this, in standard deviations of u, is not worth a round: the first if
# the variances come from samples, whose Monte Carlo error is about that, and the second if they are
# exact.
_SAME_SHIFT = (0.06, 0.02)
# The shift is updated once the predicted decrease is below this many nats for each datum. Further
# from the mode, the variances would be of no use.
_NEAR_EACH = 0.2
# The tolerance of the mean's solve is this share of the last predicted decrease, but no less than
# the second number for each datum.
_SOLVE_SHARE, _FINEST_SOLVE = 1e-5, 1e-9
# A damped update regains this factor of its length in each round in which it keeps its direction.
# As in Rprop, it is halved when it turns round.
_RECOVERY = 1.2
_AT_A_BOUND = (
    "The data may want a field at or beyond the link's bound, as those of a background alone do. "
    "Widen or drop the link; or, for an upper limit, fix the prior's mean and variance."
)


class NotConverged(Exception):
    """An iteration cannot go on. The message gives the reason and the remedy."""


class Proposal(NamedTuple):
    """A full Gauss–Newton step δ, from the posterior of the linearised model.

    Attributes:
        step: (n,) δ.
        seen: (m,) J δ.
        pull: (n,) Q⁻¹ times the departure of the posterior mean from that of the prior.
        of_prior: An estimate of δᵀ Q⁻¹ δ.
        predicted: The decrease of −log posterior that the linearised model predicts, in nats.
        shift: (n,) the next shift; None at the mode.
    """

    posterior: Conditioning
    step: Tensor
    seen: Tensor
    pull: Tensor
    of_prior: float
    predicted: float
    shift: Tensor | None


def next_damping(damping: Any, has_turned: Any) -> Any:
    """The share of an update to take: a number, or one for each entry of a tensor."""
    grown = damping * (_RECOVERY + (0.5 - _RECOVERY) * has_turned)
    return grown.clamp_max(1) if isinstance(grown, Tensor) else min(grown, 1.0)


class GaussNewton:
    """One search for the linearisation point, from `start`. It changes nothing outside itself.

    A mean Jacobian averages over a variance of u of at most `most_variance`.

    Attributes:
        linearization: The present one.
        decrease: What the last proposal was predicted to gain, in nats.
        tolerance: The decrease below which the search has converged.
    """

    def __init__(
        self, problem: InverseProblem, start: Linearization, most_variance: float = math.inf
    ) -> None:
        assert problem.nonlinearity is not None
        self._problem, self._parts, self._rows = problem, problem.nonlinearity, len(problem.data)
        self.linearization, self.decrease, self._most_variance = start, math.inf, most_variance
        least = _COSTLY_TOLERANCE if self._parts.is_costly else _TOLERANCE
        self.tolerance = max(least, _TOLERANCE_EACH * self._rows)
        self._steps = 0
        self._last_pull = self._last_change = torch.zeros_like(start.centre)
        self._damping = self._last_pull + 1
        # A predicted decrease up to this is known to be an artefact of an inexact Jacobian.
        self._spurious = 0.0

    @property
    def solve_tolerance(self) -> float:
        """The tolerance that the posterior mean needs for the next proposal, in nats."""
        return max(_SOLVE_SHARE * min(self.decrease, self._rows), _FINEST_SOLVE * self._rows)

    @torch.no_grad()
    def propose(self, variances: RoughVariances) -> Proposal:
        """The next step, from the posterior at the present linearisation. It sets `decrease`."""
        posterior, at = variances.posterior, self.linearization
        system, group = posterior.system, posterior.system.workspace.group
        step = group.broadcast_tensor(posterior.means[:, 0] - at.mean)
        pull = system.forward.t_times(posterior.conditioned.weights)[:, 0]
        seen = system.forward.times(step[:, None])[:, 0]
        # Any b bounds δᵀ Q⁻¹ δ from below, and this one does so exactly at a fixed θ.
        b = (pull - self._last_pull)[:, None]
        of_prior = (
            ((step @ b) ** 2 / (b * system.covariance.times(b)).sum()).nan_to_num(0, 0).item()
        )
        of_data = whitener(system.noise)[0].times(seen[:, None].double()).square().sum().item()
        predicted = group.broadcast((of_data + of_prior) / 2)
        decrease, shift = predicted * (predicted > self._spurious), at.shift
        if shift is not None and decrease < _NEAR_EACH * self._rows:
            shift, excess = self._next_shift(shift, variances)
            decrease = max(decrease, self.tolerance * excess)
        self.decrease = decrease
        return Proposal(posterior, step, seen, pull, of_prior, predicted, shift)

    @torch.no_grad()
    def advance(self, proposal: Proposal) -> bool:
        """Take as much of the step as improves the field. Returns whether anything has changed."""
        if self.decrease < self.tolerance:
            return False
        self._steps += 1
        if self._parts.is_costly and 3 * self._steps > MOST_ROUNDS:
            raise NotConverged(
                f"After {self._steps - 1} linearisations, a step still promises "
                f"{self.decrease:.2g} nats. The loop may cycle. Check the Jacobian, fix the noise, "
                "or call fit again."
            )
        share, trial = 1.0, None
        if proposal.predicted > self.tolerance / 100:
            share, trial = self._line_search(proposal)
        if trial is None or proposal.shift is not None:
            centre = self.linearization.centre + share * proposal.step
            trial = self._problem.trial(centre, proposal.shift)
        self.linearization = self._problem.linearize(trial)
        self._last_pull = self._last_pull.lerp(proposal.pull, share)
        return True

    def _next_shift(self, shift: Tensor, rough: RoughVariances) -> tuple[Tensor, float]:
        """The damped new shift, and its squared change in units of a negligible one."""
        group, variances = self._problem.workspace.group, rough.of_field()
        capped = variances.clamp_max(self._most_variance)
        if self._parts.is_exponential:
            self._check_finite_mean(capped)
        change = capped / 2 - shift
        # For exp this is the change in the mean of u, and otherwise that in its standard deviation.
        squares = change**2 / variances ** (1 if self._parts.is_exponential else 2)
        excess = squares.nan_to_num(0, 0).mean().item() / _SAME_SHIFT[rough.is_exact] ** 2
        # A smaller change from samples would only stir the field with the errors of their solves.
        if (excess := group.broadcast(excess)) <= 1 and not rough.is_exact:
            return shift, excess
        has_turned, self._last_change = change * self._last_change < 0, change
        self._damping = next_damping(self._damping, has_turned.to(change))
        # Under exp a larger shift brings a smaller variance, and the more so the larger that is.
        stiffness = 1 + (capped - 1).clamp_min(0) / 4 if self._parts.is_exponential else 1
        return group.broadcast_tensor(shift + self._damping * change / stiffness), excess

    def _check_finite_mean(self, variances: Tensor) -> None:
        """The mean of exp(u) has the factor exp(variance / 2)."""
        largest = self._problem.workspace.group.broadcast(variances.max().item())
        if largest / 2 > math.log(torch.finfo(variances.dtype).max):
            raise self._problem.overflow("its mean")

    def _line_search(self, proposal: Proposal) -> tuple[float, Trial | None]:
        """The share of the step to take, by backtracking, and the forward model there."""
        at, link, reason = self.linearization, self._parts.link, ""
        reach = math.inf if link is None else link.reach
        share = min(1.0, reach / (proposal.step.abs().max().item() or 1))
        is_near = proposal.predicted < max(_INEXACT_DECREASE, _INEXACT_EACH * self._rows)
        for halvings in range(_HALVINGS):
            try:
                trial = self._problem.trial(at.centre + share * proposal.step, at.shift)
                change = self._change(proposal, share, trial.expected)
            except ForwardFailure as error:
                change, reason = math.nan, f" At a trial, forward failed. {error}"
            if change < -_SUFFICIENT * share * proposal.predicted:
                return share, trial
            if self._parts.is_costly and is_near and halvings > 2 and math.isfinite(change):
                self._spurious = 2 * proposal.predicted
                return 0.0, None
            share /= 2
        # The trials may have spoiled a Jacobian that rests on the solver's last call.
        self.linearization = self._problem.linearize(self._problem.trial(at.centre, at.shift))
        cure = "Check the Jacobian; and keep the field where the model has a value, with a link."
        raise NotConverged(
            f"No step improves the field, though the linearised model promises "
            f"{proposal.predicted:.2g} nats. {_AT_A_BOUND if self._parts.can_average else cure}"
            f"{reason}"
        )

    def _change(self, proposal: Proposal, share: float, after: Tensor) -> float:
        """An upper bound on the change of −log posterior, which needs no Q⁻¹."""
        posterior, step, seen, pull, of_prior, _, _ = proposal
        data, before, noise = (
            self._problem.data,
            self.linearization.expected,
            posterior.system.noise,
        )
        vectors = torch.stack([after - before, data - before, seen], dim=1)
        moved, residual, predicted = whitener(noise)[0].times(vectors.double()).T
        if (observation := self._problem.observation) is None:
            of_data = moved @ (moved / 2 - residual)
        else:
            losses = observation.losses(after, data) - observation.losses(before, data)
            of_data = (observation.variances(before) / noise.diagonal() * losses).sum()
        # With this term, a whitener or a solve that is not exact still gives a way downhill.
        mismatch = moved @ (residual - predicted)
        mismatch = mismatch - posterior.conditioned.weights[:, 0] @ (after - before)
        change = of_data + mismatch + share * (pull @ step) - (share - share**2 / 2) * of_prior
        return posterior.system.workspace.group.broadcast(change.item())


@torch.no_grad()
def converged_linearization(
    problem: InverseProblem, request: Request, centre: Tensor, shift: Tensor | None
) -> tuple[Linearization, str]:
    """Search at the present θ, from `centre` and `shift`. A failure warns, and is returned too."""
    search = GaussNewton(problem, problem.linearize(problem.trial(centre, shift)))
    try:
        for _ in range(MOST_ROUNDS):
            system = problem.system(search.linearization)
            options = PosteriorOptions(request, tolerance=search.solve_tolerance)
            posterior = Conditioning(system, options, problem.penalty)
            if not search.advance(search.propose(RoughVariances(posterior))):
                return search.linearization, ""
        raise NotConverged(f"After {MOST_ROUNDS} rounds, each gains {search.decrease:.2g} nats.")
    except NotConverged as error:
        failure = f"The field did not converge. {error}"
    warnings.warn(failure, ConvergenceWarning, stacklevel=2)
    return search.linearization, failure
