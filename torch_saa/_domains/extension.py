"""The field at new locations, as an affine function of the unknowns plus a kriging error."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from .._operators.composite import Product
from .._operators.matrices import Diagonal
from .._operators.operator import Operator
from .._operators.sampling import Sampler


@dataclass(frozen=True)
class Remainder:
    """The kriging error, `matrix` · u.

    The vector u is a zero-mean Gaussian, and the error is independent of the unknowns and the data.

    Attributes:
        matrix: The (q, k) map from u to the error.
        covariance: Builds the (k, k) covariance of u, which only joint covariances need.
        sampler: Builds a sampler of u.
        variances: The (q,) kriging variances, or None if they are not known.
    """

    matrix: Operator
    covariance: Callable[[], Operator]
    sampler: Callable[[], Sampler]
    variances: Tensor | None


@dataclass(frozen=True)
class Extension:
    """A vector of q quantities, `matrix` (s − μ) + `of_mean` μ + `offset` + `remainder`.

    Here s (n,) are the unknowns and μ (n,) is their prior mean. Both operators are (q, n), and
    `offset` is (q,). If `of_mean` is None, the quantities are simply `matrix` s.
    """

    matrix: Operator
    of_mean: Operator | None = None
    offset: Tensor | None = None
    remainder: Remainder | None = None

    def then(self, outer: Operator) -> Extension:
        """Return the p quantities that result from applying `outer` (p, q) to these."""
        outer, rest = outer.to(self.matrix.zeros(0)), self.remainder
        return Extension(
            Product(outer, self.matrix),
            None if self.of_mean is None else Product(outer, self.of_mean),
            None if self.offset is None else outer.times(self.offset[:, None])[:, 0],
            rest and replace(rest, matrix=Product(outer, rest.matrix), variances=None),
        )

    def after(self, inner: Operator) -> Extension:
        """Return these quantities with `inner` s substituted for s."""
        of_mean = None if self.of_mean is None else Product(self.of_mean, inner)
        return replace(self, matrix=Product(self.matrix, inner), of_mean=of_mean)

    def scaled(self, here: Tensor, there: Tensor) -> Extension:
        """Return the extension of a field whose prior standard deviation has been rescaled.

        The factors are `here` (n,) at the unknowns and `there` (q,) at the new locations.
        """
        inverse = (1 / here).masked_fill(here == 0, 0)
        outer, inner = Diagonal(there, order=len(there)), Diagonal(inverse, order=len(here))
        if (rest := self.remainder) is not None:
            variances = None if rest.variances is None else there**2 * rest.variances
            rest = replace(rest, matrix=Product(outer, rest.matrix), variances=variances)
        return replace(self, matrix=Product(outer, Product(self.matrix, inner)), remainder=rest)

    def of(self, field: Tensor, prior_mean: Tensor) -> Tensor:
        """Return the (q, k) linear part, for s = `field` and μ = `prior_mean`, both (n, k)."""
        if self.of_mean is None:
            return self.matrix.times(field)
        return self.matrix.times(field - prior_mean) + self.of_mean.times(prior_mean)

    def sampled(self, fields: Tensor, prior_mean: Tensor, rng: np.random.Generator) -> Tensor:
        """Return a sample (q, k) of the quantities for each of the `fields` (n, k)."""
        values = self.of(fields, prior_mean)
        if (rest := self.remainder) is not None:
            values = values + rest.matrix.times(rest.sampler()(rng, fields.shape[1]))
        return values if self.offset is None else values + self.offset[:, None]
