"""A model's parts as one value, from which the linear Gaussian `System` is built."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import scipy.sparse
import torch
from torch import Tensor

from .._noise.noise import Noise, ObservationModel, ScaleMixture
from .._operators.adapters import adopt
from .._operators.checks import fingerprint, rounding_inside
from .._operators.forward import check_usable
from .._operators.matrices import Diagonal, Sparse
from .._operators.nonlinear import ForwardFailure, Response
from .._operators.operator import Operator
from .._operators.structure import chain, rescaled, select_rows
from .._priors.prior import Prior
from .._support.cache import Fingerprint
from .._support.links import Link
from .._support.memory import limited_to
from .._system.regression import Penalty
from .._system.system import Expansion, Observations, System, prior_covariance
from .._system.workspace import Workspace
from .detection import detection_bounds
from .nonlinearity import Nonlinearity


class Trial(NamedTuple):
    """The forward model at one field.

    Attributes:
        centre: (n,) the value of u.
        shift: (n,) half the variance of u that the link is averaged over; None at the mode.
        expected: (m,) the mean of the data there. It is NaN where the model has no value.
        link: The link, averaged over any `shift`.
        jacobian: Gives the derivative by u. No other trial may come before it is called.
    """

    centre: Tensor
    shift: Tensor | None
    expected: Tensor
    link: Link | None
    jacobian: Callable[[], Workspace]


class Linearization(NamedTuple):
    """A `Trial` with its Jacobian, as the operator of `workspace`. `mean` (n,) is the mean of u."""

    centre: Tensor
    shift: Tensor | None
    expected: Tensor
    workspace: Workspace
    mean: Tensor
    expansion: Expansion | None


@dataclass(frozen=True, eq=False)
class InverseProblem:
    """The present parts of a model. Nothing here changes them.

    Attributes:
        workspace: Holds a linear A, without the rows that have no datum.
        data: (m,) or (B, m).
        observed: Marks the m rows of the user's A that have a datum.
        penalty: Gives −log π(θ).
        nonlinearity: None for a linear model with Gaussian or heavy-tailed noise.
        observation: The likelihood of data that are not a signal plus an error.
        inflation: (m,) factors on the noise's standard deviations, which weaken those data.
    """

    workspace: Workspace
    data: Tensor
    observed: Tensor
    prior: Prior
    noise: Noise
    penalty: Penalty
    nonlinearity: Nonlinearity | None = None
    observation: ObservationModel | None = None
    inflation: Tensor | None = None

    @property
    def is_linear_gaussian(self) -> bool:
        return self.nonlinearity is None and self.noise.mixture() is None

    def system(self, at: Linearization | None = None) -> System:
        """The linear Gaussian problem. A nonlinear model gets the one that matches `at`."""
        offset: Tensor | float
        workspace, data, noise, offset = self.workspace, self.data, self.noise, 0.0
        if at is not None:
            workspace, (data, noise, offset) = at.workspace, self._pseudo_data(at)
        with limited_to(workspace.memory_limit):
            system = System.build(workspace, data, self.observed, self.prior, noise)
        if at is None:
            return system
        given, offset = Observations(self.data, self.noise), system.offset + offset
        system = replace(system, given=given, offset=offset, expansion=at.expansion)
        assert self.nonlinearity is not None
        bounds = detection_bounds(system, self.nonlinearity.link)
        return replace(system, trends=replace(system.trends, bounds=bounds))

    @torch.no_grad()
    def fingerprints(self) -> tuple[Fingerprint, ...]:
        """Values that change whenever Q, μ or R does, by whatever means."""
        with limited_to(self.workspace.memory_limit):
            found = [fingerprint(prior_covariance(self.prior, self.workspace).inner)]
            if self.observation is None:
                noise = adopt(self.noise.covariance(self.observed), self.data.shape[-1])
                found.append(fingerprint(noise))
        return *found, Fingerprint(self.prior.mean.clone())

    @torch.no_grad()
    def trial(self, centre: Tensor, shift: Tensor | None = None) -> Trial:
        """Run the forward model. It raises `ForwardFailure` if the user's function does."""
        parts = self.nonlinearity
        assert parts is not None
        link = parts.link
        if link is not None and shift is not None and not parts.is_exponential:
            link = link.averaged(2 * shift)
        if not (field := centre if link is None else link.function(centre)).isfinite().all():
            raise ForwardFailure("The field overflowed.")
        response = None
        if parts.forward_model is None:
            values = self.workspace.operator.times(field[:, None])[:, 0]
        else:
            parts.forward_calls += 1
            response = Response(parts.forward_model, field, len(self.observed))
            values = response.values[self.observed]

        def jacobian() -> Workspace:
            parts.jacobian_calls += response is not None
            by_field = self.workspace if response is None else self._jacobian_of(response)
            if link is None:
                return by_field
            slopes = scipy.sparse.diags_array(link.slope(centre).cpu().double().numpy())
            by_u = chain(by_field.operator, Sparse.from_scipy(slopes).to(centre))
            return by_field.with_operator(by_u, layout=by_field)

        if self.observation is not None:
            values = self.observation.expected(values, self.observed)
        return Trial(centre, shift, values, link, jacobian)

    @torch.no_grad()
    def linearize(self, trial: Trial) -> Linearization:
        """Add the Jacobian to the latest `trial`."""
        self._check_finite(trial.expected)
        assert self.nonlinearity is not None
        centre, shift, expected, link, jacobian = trial
        mean = centre - shift if shift is not None and self.nonlinearity.is_exponential else centre
        expansion = None
        if link is not None:
            expansion = Expansion(mean, link.function(centre), link.slope(centre))
        return Linearization(centre, shift, expected, jacobian(), mean, expansion)

    def overflow(self, what: str) -> ValueError:
        """The error for data that say so little of the field that `what` overflows."""
        values = self.noise.hyperparameters().items()
        named = "".join(f" and {x} = {y.item():.3g}" for x, y in values if y.numel() == 1)
        return ValueError(
            f"With this prior{named}, the data leave the field so free that {what} overflows. "
            "Check those values, or give the prior a fixed mean."
        )

    def _check_finite(self, expected: Tensor) -> None:
        law = self.observation
        if (expected if law is None else law.variances(expected)).isfinite().all():
            return
        if expected.isfinite().all():
            raise self.overflow("the variance of the counts")
        raise ValueError("The model has no value at its last field. Build it again.")

    def _jacobian_of(self, response: Response) -> Workspace:
        (operator, unusable), observed = response.jacobian(), self.observed.cpu().numpy()
        check_usable(unusable[observed[unusable]], "The Jacobian")
        rounding = self.workspace.group.broadcast(rounding_inside(operator))
        if not observed.all():
            operator = select_rows(Sparse.selection(observed, len(observed)), operator)
        return replace(self.workspace, operator=operator.to(self.data), rounding=rounding)

    def _pseudo_data(self, at: Linearization) -> tuple[Tensor, Noise, Tensor | float]:
        """Gaussian data and noise, and what Laplace's F holds besides their F."""
        with torch.no_grad():
            residuals = self.data - at.expected
            data = residuals + at.workspace.operator.times(at.mean[:, None])[:, 0]
        factors = torch.ones_like(data) if self.inflation is None else self.inflation
        if (observation := self.observation) is None:
            noise = _PseudoNoise(self.noise, self.observed, factors, None)
            return data, self.noise if self.inflation is None else noise, 0.0
        variances = partial(observation.variances, at.expected)
        gaussian = (variances().log() + residuals**2 / variances()) / 2
        offset = (observation.losses(at.expected, self.data) - gaussian).double().sum()
        return data, _PseudoNoise(self.noise, self.observed, factors, variances), offset.to(data)


class _PseudoNoise(Noise):
    """The noise `given`, or `variances()` (m,) in its place, scaled by `factors`² (m,)."""

    def __init__(
        self,
        given: Noise,
        observed: Tensor,
        factors: Tensor,
        variances: Callable[[], Tensor] | None,
    ) -> None:
        super().__init__()
        self.given = given
        self._observed = observed
        self._factors = factors
        self._variances = variances

    def covariance(self, observed: Tensor) -> Operator:
        kept, count = observed[self._observed], int(observed.sum())
        if self._variances is None:
            return rescaled(adopt(self.given.covariance(observed), count), self._factors[kept])
        if (variances := (self._variances() * self._factors**2)[kept]).requires_grad:
            return Diagonal(variances, order=count)
        return Diagonal(variances.new_ones(1), variances, order=count)

    def hyperparameters(self) -> dict[str, Tensor]:
        return self.given.hyperparameters()

    def roles(self) -> dict[str, str]:
        return self.given.roles()

    def start(self, errors: Tensor, observed: Tensor, *, everything: bool = False) -> None:
        self.given.start(errors, observed, everything=everything)

    def notes(self, observed: Tensor) -> Iterator[str]:
        return self.given.notes(observed)

    def mixture(self) -> ScaleMixture | None:
        return self.given.mixture()
