"""The user's model: A, the data, a prior and a noise model."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import GP
from torch import Tensor

from .._domains.grid import Grid
from .._noise.foreign import Likelihood, as_noise, cut_to_rows
from .._noise.gaussian import GaussianNoise
from .._noise.noise import observation_of
from .._nonlinear.first_field import first_linearization
from .._nonlinear.nonlinearity import Nonlinearity
from .._nonlinear.problem import Linearization
from .._operators import checks
from .._operators.autograd import AutogradOperator
from .._operators.forward import as_given, check_usable
from .._operators.nonlinear import NonlinearOperator
from .._operators.operator import Operator
from .._operators.shards import is_sharded
from .._planning.plan import PreconditionerOption, Request
from .._planning.posterior_work import FEWEST_SMOOTHED
from .._posterior.conditioning import Conditioning, PosteriorOptions
from .._posterior.linked import LinkedPosterior
from .._posterior.posterior import Posterior
from .._posterior.solves import Solves
from .._posterior.view import Views
from .._priors.prior import Prior
from .._solvers.slq import LanczosOptions
from .._support.arrays import fetched
from .._support.cache import Cache
from .._support.constraints import hold_bounds
from .._support.graphs import warn_if_cut
from .._support.inputs import flag, instance, integer, option, positive_number
from .._support.links import as_link
from .._support.memory import DEFAULT_MEMORY_LIMIT
from .._support.modes import plain_modes, refuse_transforms
from .._support.process_group import ProcessGroup
from .._support.signatures import ArrayLike, MatrixLike, Value
from .._support.state import Constants, restored
from .._system.gap_groups import split_by_gaps
from .._system.system import System
from .data import find_observed, read_data
from .engine import engine_of
from .forward_map import ForwardMap
from .hyperpriors import ExponentialDecay, decaying_terms, hyperparameters_of
from .initial_values import start_from_data
from .marginal_covariance import MarginalCovariance
from .mcmc import sampled_posterior
from .parts import linearization_of, problem_of, sources_of
from .prediction import predictive, reconstruction
from .shared_noise import claim_noise

FORMAT_VERSION = 2
_FOR_TRAINED_DATA = "Pass them to mll(model(), data) or to model.reconstruct(data)"


class InverseModel(Constants, GP):
    """The problem data = A s + noise, with a Gaussian prior on s. Works in float64.

    Args:
        A: (m, n). A torch tensor, a NumPy array, a SciPy sparse matrix, a SciPy or PyLops
            operator, a `LinearOperator` or a `NonlinearOperator`. The model is put on A's device.
        data: (m,) measurements, or (B, m) for B data sets that share A and θ. For an
            `AutogradOperator` they may have its output's shape, but other arguments stay flat.
        prior: The prior on the n unknowns.
        noise: The start value of the noise variance, in squared units of the data.
        likelihood: A `Noise` (by default `GaussianNoise`), or a Gaussian one of GPyTorch's.
        hyperprior_rate: γ in −log π(θ) = γ (noise variance + prior std + each length scale).
        drop_missing: If true, rows whose datum is NaN or masked are left out. The sets of a batch
            may then have different gaps.
        check_adjoint: If true, a matrix-free A must pass a dot test.
        memory_limit: In bytes. A step that needs more is refused, and "auto" avoids it.
        distributed: If true, the products are shared out over the ranks of `torch.distributed`.
        link: s = link(u), with the prior on u: "exp", "softplus", bounds (low, high), or a
            `torch.distributions.Transform`.

    Raises:
        ValueError: If the shapes do not match, a datum is not finite, or A fails the dot test.

    Example:
        >>> problem = saa.problems.ct(size=8, angles=8)
        >>> model = saa.InverseModel(problem.operator, problem.data, saa.MaternPrior(problem.grid))
        >>> result = saa.fit(model)
        >>> problem.grid.image(model.posterior().mean).shape
        torch.Size([8, 8])
    """

    # GPyTorch's and BoTorch's loops call model(*model.train_inputs).
    train_inputs = ()
    train_targets: Tensor
    format_version: Tensor
    likelihood: Likelihood

    @plain_modes
    def __init__(
        self,
        A: MatrixLike | NonlinearOperator,
        data: ArrayLike,
        prior: Prior,
        *,
        noise: ArrayLike | None = None,
        likelihood: Likelihood | None = None,
        hyperprior_rate: float = 0.0,
        drop_missing: bool = False,
        check_adjoint: bool = True,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
        distributed: bool = False,
        link: str | tuple[float, float] | torch.distributions.Transform | None = None,
    ) -> None:
        super().__init__()
        instance(prior, "prior", Prior, "a Prior, such as a MaternPrior")
        likelihood = GaussianNoise() if likelihood is None else likelihood
        instance(likelihood, "likelihood", Likelihood, "a GaussianNoise or a Gaussian likelihood")
        if isinstance(noise, torch.nn.Module):
            raise TypeError("noise is a start value. Give a noise model as likelihood=.")
        rate = positive_number(hyperprior_rate, "hyperprior_rate", allow_zero=True)
        memory_limit = positive_number(memory_limit, "memory_limit")
        group = ProcessGroup(flag(distributed, "distributed"))
        drop_missing = flag(drop_missing, "drop_missing")
        warn_if_cut(data, "data", _FOR_TRAINED_DATA)
        data = A.as_rows(data) if isinstance(A, Operator) else data
        is_nonlinear = isinstance(A, NonlinearOperator)
        # A nonlinear A has no matrix until a first field is found.
        if is_nonlinear:
            rows = read_data(data, "data", np.shape(data)[-1:]).shape[-1]
            blank = scipy.sparse.csr_array((rows, prior.size))
        operator, self._unusable_rows = as_given(blank if is_nonlinear else A)
        values = read_data(data, "data", operator.shape[:1])
        group = ProcessGroup(shared=True, shares_columns=False) if is_sharded(operator) else group
        _check_shape(operator, values.shape[-1], prior)
        _check_axes(A, prior)
        checks.check_linear(operator)
        if flag(check_adjoint, "check_adjoint"):
            checks.check_adjoint(operator)
        parts = None
        if is_nonlinear or link is not None or as_noise(likelihood).law():
            _check_constant(operator)
            forward = A if isinstance(A, NonlinearOperator) else None
            parts = Nonlinearity(forward, as_link(link), prior.size)
        # The name is part of the saved format.
        self._forward = ForwardMap(operator, group, memory_limit, parts, drop_missing)
        self.prior, self.likelihood = prior, likelihood
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION, device="cpu"))
        if rate:
            GP.register_prior(self, "hyperprior", ExponentialDecay(rate), decaying_terms)
        if operator.has_complex_data:
            as_noise(likelihood).take_complex_data(operator.shape[0] // 2)
        claim_noise(self, values)
        self._take_data(values)
        self.to(operator.device, torch.float64)
        # Only now, so that building a model leaves the user's modules in their own precision.
        self._forward.moves_modules = True
        with restored(self, on_success=False):
            if noise is not None:
                self.noise = noise
            if (mixture := as_noise(self.likelihood).mixture()) is not None:
                mixture.mark_observed(problem_of(self).observed)
            if engine := engine_of(prior):
                engine.check(self)
            else:
                with torch.no_grad():
                    system = problem_of(self).system(self._first_linearization())
                    start_from_data(split_by_gaps(system)[0].system)
            self._share_state()

    @plain_modes
    def set_train_data(
        self, inputs: None = None, targets: ArrayLike | None = None, strict: bool = True
    ) -> None:
        """Take new data for the same A, and keep θ.

        Args:
            inputs: Must be None. GPyTorch's models take their points here.
            targets: One for each row of A, or one for each entry of `train_targets`.
            strict: GPyTorch's flag. The shape is always checked.

        Raises:
            ValueError: If the data do not suit A or the noise. The model then stays as it was.

        Example:
            >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
            >>> model.set_train_data(targets=[2.0, 3.0, 1.0])
        """
        if not (inputs is None or inputs is self.train_inputs):
            raise ValueError(
                "The model has no inputs: A is fixed. Call set_train_data(targets=data)."
            )
        warn_if_cut(targets, "targets", _FOR_TRAINED_DATA)
        observed = self._forward.observed
        lengths = len(observed), int(observed.sum())
        values = read_data(self._forward.source.as_rows(targets), "targets", lengths)
        if values.shape[-1] == lengths[1]:
            values = self._on_every_row(values)
        if values.shape[-1] != len(observed):
            raise ValueError(
                f"targets must have one entry for each of the {len(observed)} rows of A, but has "
                f"{values.shape[-1]}. For another A, build another model."
            )
        before, mixture = (
            self._on_every_row(self.train_targets),
            as_noise(self.likelihood).mixture(),
        )
        self._take_data(values)
        try:
            with restored(self, on_success=False):
                if mixture is not None:
                    mixture.reweigh(None, problem_of(self).observed)
                self._first_linearization()
        except BaseException:
            self._take_data(before)
            if mixture is not None:
                mixture.mark_observed(problem_of(self).observed)
            raise

    @property
    def operator(self) -> Operator:
        """A (m, n) as a `LinearOperator`, without the rows that have no datum. Differentiable.

        In a nonlinear model it is the Jacobian by u, at the mode for the present θ.
        """
        if self._forward.linearization is None:
            return self._forward.workspace().differentiable()
        return self.system().forward

    @property
    def noise(self) -> Tensor:
        """The noise variance: a scalar, or one for each group. Differentiable and settable."""
        return as_noise(self.likelihood).noise

    @noise.setter
    def noise(self, value: Any) -> None:
        as_noise(self.likelihood).noise = value

    @plain_modes
    def system(self) -> System:
        """The problem at the present θ, as a `Preconditioner` receives it.

        A nonlinear model is linearised at its mode.
        """
        problem = problem_of(self)
        return problem.system(linearization_of(self, problem, Request())[0])

    @plain_modes
    def marginal_covariance(self) -> Operator:
        """Ψ = A Q Aᵀ + R (m, m) as a `LinearOperator`. Differentiable, as are its `solve`,
        `logdet` and `inv_quad_logdet`.
        """
        system = self.system()
        return MarginalCovariance(system.signal, system.noise, system=system)

    @plain_modes
    def reconstruct(
        self, data: ArrayLike | None = None, *, mean: ArrayLike | None = None
    ) -> Tensor:
        """The posterior mean (n,) or (B, n), differentiable in `data`, `mean`, θ and A.

        Args:
            data: (m,) or (B, m), in any shape that the model takes. Default: its own.
            mean: (n,), (B, n) or B images in the order of the unknowns, in place of the prior's.

        Returns:
            The reconstruction, in the units of the unknowns.

        Raises:
            ValueError: If the model is not linear with Gaussian noise.

        Example:
            >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
            >>> data = torch.ones(3, requires_grad=True)
            >>> model.reconstruct(data).sum().backward()
        """
        return reconstruction(self, data, mean)

    @plain_modes
    def predictive(self, L: MatrixLike, data: ArrayLike | None = None) -> MultivariateNormal:
        """The posterior of L s, without noise. It is differentiable in `L`, `data`, θ and A.

        It holds the error of a learned mean, and costs one solve for each row of `L`.

        Args:
            L: (p, n) in any form that A may take, or one (n,) vector of weights.
            data: As for `reconstruct`. A batch gives a distribution with the batch shape (B,).

        Returns:
            A GPyTorch distribution of p quantities, with a dense covariance.

        Raises:
            ValueError: If the model is not linear with Gaussian noise.

        Example:
            >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
            >>> model.predictive(np.ones(3)).variance.requires_grad
            True
        """
        return predictive(self, L, data)

    @plain_modes
    @torch.no_grad()
    def residuals(self) -> Tensor:
        """The data less their fitted values, over the noise's standard deviations.

        Returns:
            One for each row of A, with NaN in the gaps; (B, rows) for a batch. Their mean square is
            below 1 by the share of the data that the fit absorbs. Under `StudentNoise` the divisor
            is its scale, and for counts these are Pearson's residuals.

        Example:
            >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
            >>> model.residuals().shape
            torch.Size([3])
        """
        problem = problem_of(self)
        if engine_of(self.prior):
            errors = problem.data - self.operator.times(self.posterior().mean[:, None])[:, 0]
            variances = problem.noise.covariance(problem.observed).diagonal()
        else:
            posterior = self._conditioning(PosteriorOptions(), Cache())
            errors = posterior.system.noise.times(posterior.conditioned.weights).T.squeeze(0)
            variances = posterior.system.noise.diagonal()
        if (mixture := problem.noise.mixture()) is not None:
            variances = mixture.typical_variances(problem.observed)
        return self._on_every_row(errors / variances.sqrt()).to(errors)

    @plain_modes
    def forward(self, *points: Any) -> MultivariateNormal:
        """The prior distribution of A s. Its covariance is a `LinearOperator`."""
        if points:
            raise TypeError(
                "model() takes no points, since A says what is observed. For the field given the "
                "data use model.posterior(), and for new places model.posterior().at(locations)."
            )
        refuse_transforms()
        self._share_state()
        system = self.system()
        distribution = MultivariateNormal(system.trends.seen_mean, system.signal)
        # So that a likelihood can tell which of its rows have a datum.
        distribution.system = system
        return distribution

    def hyperparameters(self) -> dict[str, Value]:
        """θ as plain numbers (lists, where there are several), in the user's units.

        Example:
            >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
            >>> sorted(model.hyperparameters())
            ['lengthscale', 'mean', 'noise', 'variance']
        """
        hold_bounds(self)
        with torch.no_grad():
            records = hyperparameters_of(self)
        values = fetched([x.value for x in records])
        return {x.name: value.tolist() for x, value in zip(records, values, strict=True)}

    def posterior(
        self,
        *,
        method: str = "auto",
        preconditioner: PreconditionerOption = "auto",
        mean_uncertainty: bool | None = None,
        num_samples: int | None = None,
        max_steps: int = LanczosOptions.max_steps,
        seed: int = 0,
    ) -> Posterior:
        """The distribution of the unknowns given the data. It follows the model's current θ.

        Args:
            method: "exact", "slq" (Lanczos solves, and variances from samples) or "auto". These
                hold θ, and are Gaussian approximations under a link, counts or heavy tails. "mcmc"
                samples the true posterior, of θ too, by Markov chain Monte Carlo.
            preconditioner: As for `SAAMarginalLogLikelihood`.
            mean_uncertainty: By default the error of a learned constant or drift is included. True
                also fits its coefficients anew at this θ. False takes them as known.
            num_samples: The number of samples behind a variance that is not exact, or that "mcmc"
                stores. The default is 110 to 1000, according to their cost, and a map stops once
                it is accurate enough. `variance_error` gives the resulting error.
            max_steps: The most Lanczos steps in one solve.
            seed: The seed of those samples.

        Returns:
            A view of the model, which computes each value when it is first read.

        Raises:
            ValueError: If an option is out of range, or does not apply to this model.

        Example:
            >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
            >>> model.posterior().stddev.shape
            torch.Size([3])
        """
        if mean_uncertainty is not None:
            mean_uncertainty = flag(mean_uncertainty, "mean_uncertainty")
        if mean_uncertainty and not self.prior.trends():
            raise ValueError('mean_uncertainty needs a learned mean: "constant" or a DriftMean.')
        is_sampled = option(method, "method", ("auto", "slq", "exact", "mcmc")) == "mcmc"
        lanczos = LanczosOptions(max_steps=integer(max_steps, "max_steps"))
        options = PosteriorOptions(
            Request("auto" if is_sampled else method, preconditioner, lanczos),
            mean_uncertainty,
            None if num_samples is None else integer(num_samples, "num_samples", minimum=2),
            integer(seed, "seed", minimum=0),
        )
        if engine := engine_of(self.prior):
            return engine.posterior(self, options)
        if is_sampled:
            return sampled_posterior(self, options)
        views = Views(partial(self._conditioning, options, Cache()))
        link = getattr(self._forward.linearization, "link", None)
        return Posterior(views) if link is None else LinkedPosterior(views, link)

    @plain_modes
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

    @plain_modes
    def _apply(self, fn: Any, recurse: bool = True) -> InverseModel:
        return super()._apply(fn, recurse)

    def _take_data(self, values: Tensor) -> None:
        """Errors come before any change."""
        observed, forward = find_observed(values, self._forward.drop_missing), self._forward
        if values.ndim > 1 and (forward.linearization or as_noise(self.likelihood).mixture()):
            raise ValueError(
                "A batch of data needs a linear model with Gaussian noise. Build a model for each "
                "set, and fit the list of them. If these are one set, flatten them."
            )
        check_usable(self._unusable_rows[observed.numpy()[self._unusable_rows]], "A")
        masked = forward.masked_rows(values)
        observed &= ~masked
        given = vars(self.likelihood).get("cut_from", self.likelihood)
        as_noise(given).check(observed)
        if (law := observation_of(as_noise(given), observed)) is not None:
            law.check_data(values.cpu()[observed])
        forward.check_agreement(values)
        if not torch.equal(observed, forward.observed):
            self.likelihood = cut_to_rows(given, observed).to(forward.anchor)
        forward.keep_rows(observed, masked)
        self._hold(train_targets=values[..., observed])
        self.train_targets = self.train_targets.to(forward.anchor)

    def _on_every_row(self, values: Tensor) -> Tensor:
        """`values` of the rows in use, with NaN in the gaps and zero under any mask."""
        observed, masked = (
            x.to(values.device) for x in (self._forward.observed, self._forward.masked)
        )
        absent = values.new_full((*values.shape[:-1], len(observed)), torch.nan).double()
        return absent.masked_fill(masked, 0).masked_scatter(observed, values.double())

    def _first_linearization(self) -> Linearization | None:
        """Save the constant field from which searches start, and return the model there."""
        if self._forward.linearization is None:
            return None
        found = first_linearization(problem_of(self))
        self._forward.linearization.save(found.centre)
        return found

    def _share_state(self) -> None:
        """Give every rank the first one's θ, from which rounding would let them drift."""
        if (group := self._forward.group).shared:
            for tensor in self.state_dict().values():
                tensor.data.copy_(group.broadcast_tensor(tensor.clone()))

    @plain_modes
    @torch.no_grad()
    def _conditioning(self, options: PosteriorOptions, cache: Cache) -> Conditioning:
        problem = problem_of(self)
        at, failure = linearization_of(self, problem, options.request, averaged=True)

        def condition() -> Conditioning:
            # The mean and a map share one solver, whichever of them is read first.
            system = problem.system(at)
            solves = Solves(system, options.request, fewest_columns=FEWEST_SMOOTHED)
            conditioning = Conditioning(system, options, problem.penalty, solves)
            conditioning.solves.converged = not failure
            return conditioning

        return cache.get(Conditioning, (sources_of(self, problem), at and at[:4]), condition)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        claim_noise(self)

    def _save_to_state_dict(self, *args: Any) -> None:
        self._forward.follow(self.prior.fields())
        super()._save_to_state_dict(*args)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        key = f"{prefix}format_version"
        if (version := int(state_dict.get(key, FORMAT_VERSION))) > FORMAT_VERSION:
            raise ValueError(
                f"The state_dict has format version {version}, but this release reads up to "
                f"{FORMAT_VERSION}. Upgrade torch_saa."
            )
        if key in state_dict:
            # Format 1 lacks only ν, which each prior and noise then keeps as it was built.
            state_dict[key] = torch.full_like(self.format_version, FORMAT_VERSION)
        self._forward.follow(self.prior.fields())
        super()._load_from_state_dict(state_dict, prefix, *args)


def _check_axes(A: object, prior: Prior) -> None:
    """Warn if A takes an image whose axes are those of the prior's grid in another order."""
    if not (isinstance(A, AutogradOperator) and prior.fields()):
        return
    if isinstance(grid := prior.fields()[0].domains[-1], Grid):
        # The grid's axes as they lie in memory, with the slowest first.
        cells, is_c_order = tuple(grid.shape), (np.diff(grid.unknowns().ravel()) > 0).all()
        cells, axes = cells if is_c_order else cells[::-1], A.input_shape[-len(cells) :]
        if grid.mask.all() and axes != cells and sorted(axes) == sorted(cells):
            warnings.warn(
                f"A takes images of shape {axes}, but the grid lays its unknowns out as {cells}, "
                "so the prior would act on a scrambled image. Give the grid the first shape, with "
                'order="C".',
                stacklevel=3,
            )


def _check_shape(operator: Operator, data: int, prior: Prior) -> None:
    unknowns = prior.size
    if operator.shape == (data, unknowns):
        return
    transposed = operator.shape == (unknowns, data)
    raise ValueError(
        f"A must have shape ({data}, {unknowns}), with a row for each datum and a column for each "
        f"unknown of the prior, but has shape {tuple(operator.shape)}. "
        + ("It looks transposed: pass A.T." if transposed else "Check the data, grid and mask.")
        + "".join(
            f" The block {name!r} has {len(x[0])} unknowns." for name, x in prior.blocks().items()
        )
    )


def _check_constant(operator: Operator) -> None:
    if operator.with_gradients().requires_grad:
        raise ValueError(
            "With a link or counts, no gradient reaches A, so its trainable tensors could not be "
            "learned. Freeze or detach them."
        )
