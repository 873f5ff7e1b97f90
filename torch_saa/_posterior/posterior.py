"""The distribution of the unknowns given the data, or of linear functionals of them."""

from typing import Any

import numpy as np
import torch
from linear_operator.operators import LinearOperator
from scipy.stats import norm
from torch import Tensor

from .._operators.forward import as_operator
from .._operators.matrix_free import FunctionOperator
from .._operators.operator import Operator
from .._priors.prior import Prior
from .._support.inputs import coordinates, probability, real_array, real_vector
from .._support.random import draw_count, generator
from .._support.signatures import ArrayLike, MatrixLike, hiding_private_arguments
from .._support.tables import column_names, in_known_order
from .resolution import Resolution, kernels, resolved
from .view import At, OfBlock, Predict, View, Views


class Posterior:
    """A distribution over p quantities: the n unknowns, or those from `predict`, `at` or `block`.

    It is a view of its model. Each value is computed on first use, for the model's θ at that
    moment, and again after θ has changed. Values are in the unknowns' units and carry no gradient.
    For a batch of B data sets they are (B, p), and each set has the same `covariance`.

    You get one from `InverseModel.posterior`, and do not construct it yourself.

    Example:
        >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
        >>> posterior = model.posterior()
        >>> low, high = posterior.quantile(0.025), posterior.quantile(0.975)
        >>> bool((low < posterior.mean).all())
        True
    """

    @hiding_private_arguments
    def __init__(self, _views: Views) -> None:
        self._views = _views

    @property
    def mean(self) -> Tensor:
        """(p,) the reconstruction."""
        return self._views.ask(View.mean).clone()

    @property
    def variance(self) -> Tensor:
        """(p,) exact where that is affordable, and otherwise estimated: see `variance_error`."""
        return self._variance_and_error()[0].clone()

    @property
    def variance_error(self) -> Tensor:
        """(p,) the Monte Carlo standard error of `variance`; zero where that is exact."""
        return self._variance_and_error()[1].clone()

    @property
    def stddev(self) -> Tensor:
        """(p,) the square root of `variance`."""
        return self.variance.sqrt()

    @property
    def covariance(self) -> LinearOperator:
        """(p, p), where each column of a product costs one solve."""
        matrix = self._views.current().extension.matrix
        operator = FunctionOperator(self._times, self._times, (matrix.shape[0],) * 2, batched=True)
        return operator.to(matrix.device, matrix.dtype)

    @property
    def resolution(self) -> LinearOperator:
        """The model resolution matrix Q Aᵀ Ψ⁻¹ A (n, n), at a known mean. Under a link, that of u.

        A row is an averaging kernel, and a column is a point-spread function. Each costs one solve.
        `.diagonal()` sums to the degrees of freedom for signal. It costs as much as `stddev`, and
        `.diagonal_error()` is its Monte Carlo standard error. After `predict`, `at` or `block`, the
        matrix is (p, n), and holds the averaging kernels of those quantities.
        """
        views, matrix = self._views, self._views.current().extension.matrix

        def times(x: Tensor) -> Tensor:
            return views.ask(
                lambda view: view.extension.matrix.times(resolved(view.conditioning, x))
            )

        def t_times(x: Tensor) -> Tensor:
            return views.ask(
                lambda view: kernels(view.conditioning, view.extension.matrix.t_times(x))
            )

        def diagonal() -> tuple[Tensor, Tensor]:
            return views.ask(lambda view: view.resolution_diagonal)

        return Resolution(times, t_times, tuple(matrix.shape), diagonal, matrix.zeros(0))

    @property
    def uncertainty_reduction(self) -> Tensor:
        """(p,) 1 − the posterior standard deviation over the prior one.

        It is near 1 where the data fix a quantity, and near 0 where they say nothing. There it may
        be negative, since only the posterior holds the error of a learned mean.
        """
        prior = self._prior_variance()
        return (1 - (self.variance / prior).sqrt()).masked_fill(prior == 0, 0)

    @property
    def converged(self) -> bool:
        """Whether the mean, and every other solve so far, reached its tolerance."""

        def is_converged(view: View) -> bool:
            view.mean()
            return view.conditioning.solves.converged

        return self._views.ask(is_converged)

    @property
    def latent(self) -> Posterior:
        """The Gaussian posterior of u, where s = link(u). With no link, this one."""
        return self

    @property
    def hyperparameters(self) -> dict[str, Tensor]:
        """Under `method="mcmc"`, the samples of each key of `model.hyperparameters()`.

        Each is (k,), or (k, j) for a key with j values, in float64 on the CPU.
        """
        raise ValueError(
            'This posterior has no samples of the hyperparameters. Use posterior(method="mcmc"), '
            "or model.hyperparameters() for their present values."
        )

    def quantile(self, q: float) -> Tensor:
        """(p,) the value that each quantity is below with probability `q`.

        Args:
            q: A probability, strictly between 0 and 1.

        Example:
            >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
            >>> posterior = model.posterior()
            >>> upper_limits = posterior.quantile(0.95)
        """
        return self.mean + float(norm.ppf(probability(q, "q"))) * self.stddev

    def cdf(self, x: ArrayLike) -> Tensor:
        """(p,) the probability that each quantity is at most `x`, which is one number or (p,).

        So `1 - cdf(limit)` is a map of the probability of exceeding a limit.

        Args:
            x: The threshold, in the units of the quantities.

        Example:
            >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
            >>> posterior = model.posterior()
            >>> exceedance = 1 - posterior.cdf(3.0)
        """
        mean = self.mean
        return torch.special.ndtr((thresholds(x, mean) - mean) / self.stddev).nan_to_num(1.0)

    def sample(self, count: int = 1, *, seed: int | None = None) -> Tensor:
        """Return (count, p) samples. Each costs one solve.

        Args:
            count: The number of samples.
            seed: The same seed gives the same samples. By default each call gives new ones.

        Example:
            >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
            >>> posterior = model.posterior()
            >>> posterior.sample(5, seed=0).shape
            torch.Size([5, 3])
        """

        def draw(view: View) -> Tensor:
            return view.sample(view.conditioning.system.workspace.group.broadcast(rng), count)

        # The result is the user's own array, so it is not held to the model's memory limit.
        like = self._views.current().conditioning.system.trends.fixed
        count, rng = draw_count(count, like, "count"), generator(seed)
        return self._views.ask(draw)

    def predict(self, L: MatrixLike) -> Posterior:
        """The posterior of L s, without noise: a regional total, say, or rays that were held out.

        Args:
            L: A (q, p) matrix in any form that A may take, or one (p,) vector of weights.

        Returns:
            The posterior of the q quantities, with all the members of this one.

        Raises:
            ValueError: If `L` does not have p columns.

        Example:
            >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
            >>> posterior = model.posterior()
            >>> posterior.predict(np.ones(3)).stddev.shape
            torch.Size([1])
        """
        return Posterior(self._views.then(Predict(functionals(L))))

    def at(
        self,
        locations: ArrayLike,
        *,
        covariates: ArrayLike | None = None,
        scale: ArrayLike | None = None,
    ) -> Posterior:
        """The posterior of the field at `locations` (q, dim), in the domain's coordinates.

        It is kriging from the unknowns, with the variance that they leave. With a `KroneckerPrior`
        the locations are in space, and the result holds every frame.

        Args:
            locations: On a grid, they must lie inside it. Data frames are matched by column name.
            covariates: (q, p) those of a `DriftMean` there, or (q,) a mean given as a vector.
            scale: (q,) the prior's `scale` there. Neither is needed if it is affine in the
                coordinates. Otherwise it is taken from the unknowns near by, with a warning.

        Returns:
            The posterior of q values. With several frames or quantities it has q for each, one
            after another.

        Raises:
            ValueError: If the prior has no geometry, or a location lies outside a grid.

        Example:
            >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
            >>> posterior = model.posterior()
            >>> posterior.at([0.4, 0.6]).mean.shape
            torch.Size([2])
        """
        prior = self._views.current().conditioning.system.prior
        return Posterior(self._views.then(kriging_step(prior, locations, covariates, scale)))

    def block(self, name: str) -> Posterior:
        """The posterior of one part of a `BlockPrior`.

        Args:
            name: The name of the part.

        Raises:
            ValueError: If the prior has no such part.

        Example:
            >>> field = saa.MaternPrior(saa.Grid(2))
            >>> prior = saa.BlockPrior(field=field, bias=saa.IndependentPrior(1))
            >>> model = saa.InverseModel([[1, 0, 1], [0, 1, 1]], [1.0, 2.0], prior)
            >>> model.posterior().block("bias").mean.shape
            torch.Size([1])
        """
        return Posterior(self._views.then(OfBlock(name)))

    def __repr__(self) -> str:
        view = self._views.current()
        system, method = view.conditioning.system, view.conditioning.options.request.method
        what = (
            f"{view.extension.matrix.shape[0]} {'quantities' if self._views.steps else 'unknowns'}"
        )
        return (
            f"Posterior({what} given {len(system.data)} data, method={method!r}; "
            "see .mean, .stddev, .sample() and .predict())"
        )

    def _prior_variance(self) -> Tensor:
        return self._views.ask(lambda view: view.prior_variance)

    def _times(self, columns: Tensor) -> Tensor:
        return self._views.ask(lambda view: view.covariance_times(columns))

    def _variance_and_error(self) -> tuple[Tensor, Tensor]:
        (variance, error), copies = self._views.ask(
            lambda view: (view.variance_and_error, view.conditioning.system.copies)
        )
        shape = (copies, -1) if copies > 1 else (-1,)
        return variance.expand(shape), error.expand(shape)


def thresholds(x: Any, like: Tensor) -> Tensor:
    """The argument of `cdf`, for quantities such as `like` (..., p)."""
    values = real_vector(x, "x", unchecked=True)
    if values.isnan().any() or len(values) not in (1, like.shape[-1]):
        raise ValueError(
            f"x must be one number, or one for each of the {like.shape[-1]} quantities, and no NaN."
        )
    return values.to(like)


def kriging_step(prior: Prior, locations: Any, covariates: Any, scale: Any) -> At:
    """From the arguments of `Posterior.at`, for a model with this `prior`."""
    if column_names(locations) or column_names(covariates):
        known = [getattr(x, "column_names", ()) for x in prior.modules()]
        locations, covariates = (in_known_order(x, known) for x in (locations, covariates))
    given = {"covariates": covariates, "scale": scale}
    given = {name: coordinates(x, name) for name, x in given.items() if x is not None}
    return At(coordinates(locations, "locations"), given)


def functionals(L: Any, name: str = "L") -> Operator:
    """From any form that `Posterior.predict` takes."""
    is_vector = len(L.shape) == 1 if hasattr(L, "shape") else np.ndim(L) == 1
    return as_operator(real_array(L, name)[None] if is_vector else L, name)
