"""The true negative log likelihood of a field, with no linearisation."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._nonlinear.problem import InverseProblem
from .._operators.matrices import Dense, Diagonal
from .._operators.nonlinear import ForwardFailure, Response
from .._operators.operator import Operator
from .._operators.sampling import MAX_DENSE_ORDER
from .._operators.whitening import whitener
from .._system.system import noise_covariance

# A call of a user's function takes a tenth of a millisecond at the least.
_CALL_COST = 5e6


class Compressed(NamedTuple):
    """Sufficient statistics of far more data than unknowns, for independent Gaussian noise.

    `triangle` (n + 1, n + 1) is the QR factor of [A d], whitened by the noise `variances` (m,).
    """

    triangle: Tensor
    variances: Tensor

    @classmethod
    def of(cls, problem: InverseProblem) -> Compressed | None:
        """None unless A is a constant matrix with over twice as many rows as columns."""
        forward, is_costly = (
            problem.workspace.operator,
            getattr(problem.nonlinearity, "is_costly", 0),
        )
        is_gaussian = problem.observation is None and problem.noise.mixture() is None
        if is_costly or not is_gaussian or forward.shape[0] <= 2 * forward.shape[1]:
            return None
        noise = noise_covariance(problem.noise, problem.observed, len(problem.data))
        if problem.workspace.is_trainable or not isinstance(noise, Diagonal):
            return None
        columns = torch.cat([forward.to_dense(), problem.data[:, None]], dim=1)
        return cls(
            torch.linalg.qr(columns * noise.diagonal().rsqrt()[:, None])[1], noise.diagonal()
        )


class Misfit:
    """−log p(data | u) for columns u (n, k), at the θ that the modules of `problem` have now.

    Where the forward model has no value, the results are NaN. If the data have been `compressed`,
    that form is used for as long as the noise differs from its own by a factor alone.
    """

    def __init__(self, problem: InverseProblem, compressed: Compressed | None = None) -> None:
        self._problem, self._mixture = problem, problem.noise.mixture()
        self._link = getattr(problem.nonlinearity, "link", None)
        self._function = getattr(problem.nonlinearity, "forward_model", None)
        if self._mixture is not None:
            self._dof = self._mixture.dof
            self._scales = self._dof * self._mixture.typical_variances(problem.observed)
        elif problem.observation is None:
            noise = noise_covariance(problem.noise, problem.observed, len(problem.data))
            self._whitener, self._logdet = exact_whitener(noise)
            ratios = None if compressed is None else compressed.variances / noise.diagonal()
            if compressed and ratios is not None and torch.allclose(ratios, ratios[0], 1e-12, 0):
                workspace = problem.workspace.with_operator(Dense(compressed.triangle[:, :-1]))
                self._problem = replace(
                    problem, workspace=workspace, data=compressed.triangle[:, -1]
                )
                self._whitener = Diagonal(ratios[:1].sqrt().double(), order=len(self._problem.data))

    @property
    def cost(self) -> float:
        """The work of a product with A, as `Operator.cost`, or a guess for a nonlinear A."""
        return self._problem.workspace.operator.cost + _CALL_COST * (self._function is not None)

    def value(self, u: Tensor) -> Tensor:
        """(k,) in nats, up to a constant that is the same for every θ."""
        problem, signals = self._problem, self.signals(u)
        if (observation := problem.observation) is not None:
            expected = observation.expected(signals, problem.observed)
            return observation.losses(expected, problem.data).double().sum(dim=1)
        errors = (signals - problem.data).double()
        if self._mixture is not None:
            # At known errors, the variational bound is the log density itself.
            return torch.stack([self._mixture.least_loss(x**2, problem.observed) for x in errors])
        return (self._whitener.times(errors.T).square().sum(dim=0) + self._logdet) / 2

    def gradient(self, u: Tensor) -> Tensor:
        """(n, k) the derivative of `value`."""
        fields = u if self._link is None else self._link.function(u)
        if self._function is None:
            forward = self._problem.workspace.operator
            pulled = forward.t_times(self._scores(forward.times(fields).T).T)
        else:
            pulled = torch.stack([self._pulled_back(x) for x in fields.T], dim=1)
        if self._link is None:
            return pulled
        return pulled * (fields if self._link.is_exponential else self._link.slope(u))

    def signals(self, u: Tensor) -> Tensor:
        """(k, m) what the forward model makes of each column."""
        fields, problem = u if self._link is None else self._link.function(u), self._problem
        if self._function is None:
            return problem.workspace.operator.times(fields).T
        missing = torch.full_like(problem.data, torch.nan)
        responses = map(self._response, fields.T)
        return torch.stack(
            [missing if x is None else x.values[problem.observed] for x in responses]
        )

    def _scores(self, signals: Tensor) -> Tensor:
        """(k, m) the derivative of `value` with respect to the `signals` (k, m)."""
        problem = self._problem
        if (observation := problem.observation) is not None:
            expected = observation.expected(signals, problem.observed)
            return (expected - problem.data) / observation.variances(expected)
        errors = signals - problem.data
        if self._mixture is not None:
            return (self._dof + 1) * errors / (self._scales + errors.square())
        return self._whitener.t_times(self._whitener.times(errors.T.double())).T.to(errors)

    def _response(self, field: Tensor) -> Response | None:
        assert self._function is not None
        try:
            rows = len(self._problem.observed)
            return Response(self._function, field, rows) if field.isfinite().all() else None
        except ForwardFailure:
            return None

    def _pulled_back(self, field: Tensor) -> Tensor:
        observed, response = self._problem.observed, self._response(field)
        if response is None or not (signal := response.values[observed]).isfinite().all():
            return torch.full_like(field, torch.nan)
        scores = torch.zeros_like(response.values).masked_scatter(
            observed, self._scores(signal[None])
        )
        return response.pulled_back(scores)


def exact_whitener(noise: Operator) -> tuple[Operator, Tensor]:
    """As `whitener`, but it refuses an R whose factor would only be approximate."""
    if noise.shape[0] > MAX_DENSE_ORDER * 2 // 3 and not isinstance(noise, Diagonal):
        raise ValueError(
            'With a link or a nonlinear A, method="mcmc" takes correlated noise for at most '
            f"{MAX_DENSE_ORDER * 2 // 3} data. Use fewer data, or the default posterior."
        )
    return whitener(noise)
