"""The function that a fit minimises: the sum of the F of a list of models, which may be one."""

import math
from typing import Any

import numpy as np

from .._model.coordinates import Coordinates
from .._model.mll import SAAMarginalLogLikelihood
from .._optimize.point import Accuracy, Curvature, Point
from .._optimize.step import Box
from .._optimize.trust_region import Settings
from .._support.errors import IndefiniteError, OutsideSupportError
from .._system.trends import keep_trends
from .bounds import Region, natural_units
from .shared_trends import pool_trends
from .term import terms_of
from .uncertainty import gradient_covariance


class Objective:
    """F as a function of the vector x. Each evaluation moves the models.

    The `details` of each `Point` are the `Details` of every term; or, if it has no value, the
    error.

    Attributes:
        history: For each evaluation so far: F, its standard error, and each model's θ.
    """

    def __init__(self, mlls: list[SAAMarginalLogLikelihood]) -> None:
        self.coordinates = Coordinates(*(x.model for x in mlls))
        self.terms = [term for mll in mlls for term in terms_of(mll, self.coordinates)]
        self.broadcast = self.terms[0].workspace.group.broadcast
        for term in self.terms:
            term.coordinates.rescale(natural_units(term.model, term.coordinates, term.system))
        for term in self.terms:
            term.region = Region.around(term.model, term.coordinates, term.system)
        self.history: list[tuple[float, float, list[dict[str, Any]]]] = []
        self._failures = 0

    @property
    def evaluations(self) -> int:
        """The calls of `evaluate`, with those that gave no value."""
        return len(self.history) + self._failures

    @property
    def region(self) -> Region:
        """Where every term may go. A shared coordinate has the last term's starts."""
        count = len(self.coordinates)
        low, wide_low = np.full((2, count), -np.inf)
        high, wide_high = np.full((2, count), np.inf)
        own, default = np.zeros((2, count))
        for term in self.terms:
            region, place = term.region, term.place
            low[place] = np.maximum(low[place], region.low)
            high[place] = np.minimum(high[place], region.high)
            wide_low[place] = np.maximum(wide_low[place], region.wide.low)
            wide_high[place] = np.minimum(wide_high[place], region.wide.high)
            own[place], default[place] = region.own, region.default
        return Region(low, high, Box(wide_low, wide_high), own, default)

    @property
    def is_trivial(self) -> bool:
        """Whether an exact evaluation takes no time to speak of."""
        return all(term.is_trivial for term in self.terms)

    def settings(self, tolerance: float, max_evaluations: int) -> Settings:
        """The optimiser's, once the terms have been evaluated and so have their plans."""
        schedules, region = [term.schedule for term in self.terms], self.region
        is_huge = any(x.is_huge for x in schedules)
        return Settings(
            Box(region.low, region.high),
            tolerance,
            max_evaluations,
            max_doublings=0 if is_huge else max(x.max_doublings for x in schedules),
            is_costly=not self.is_trivial,
        )

    def evaluate(self, x: np.ndarray, accuracy: Accuracy) -> Point:
        """See `Function.evaluate`."""
        x, accuracy = self.broadcast((x, accuracy))
        self.move(x)
        points, gradient = [], np.zeros(len(x))
        try:
            for term in self.terms:
                points.append(term.evaluate(x[term.place], accuracy))
                gradient[term.place] += points[-1].gradient
        except (IndefiniteError, OutsideSupportError) as error:
            self._failures += 1
            return Point(x, np.array([math.nan]), gradient, failure=str(error), details=error)
        fitted, cost, graph = pool_trends([term.latest for term in self.terms if term.latest])
        cost, of_pooling = self.broadcast((cost, self.coordinates.gradient(graph)))
        count = min((len(p.samples) for p in points if not p.is_exact), default=1)
        deviations = np.zeros(count) + sum(p.samples[:count] for p in points)
        point = Point(
            x=x,
            samples=sum(p.value for p in points) + cost + (deviations - deviations.mean()),
            gradient=gradient + of_pooling,
            curvature=self._curvature(x, points),
            bias=sum(p.bias for p in points),
            std_error=math.hypot(*(p.std_error for p in points)),
            failure=max(p.failure for p in points),
            epoch=tuple(p.epoch for p in points),
            piece=tuple(p.piece for p in points),
            is_accurate=all(p.is_accurate for p in points),
            details=[p.details._replace(fitted=f) for p, f in zip(points, fitted, strict=True)],
        )
        for each in fitted:
            keep_trends(each)
        thetas = [term.model.hyperparameters() for term in self.terms]
        self.history.append((point.value, point.std_error, thetas))
        return point

    def gradient_covariance(self, point: Point, hessian: np.ndarray) -> np.ndarray:
        """See `Function.gradient_covariance`. It is measured on the last evaluation."""
        if point.is_exact:
            return np.zeros_like(hessian)
        count = len(point.samples)
        # With Vecchia's prior, each further backward pass would cost more than an evaluation.
        is_approximate = point.piece != ((),) * len(self.terms)
        is_costly = is_approximate or any(term.schedule.is_huge for term in self.terms)
        if is_costly or any(term.latest is None for term in self.terms):
            # With N probes, the gradient's covariance is at most the information over N.
            return hessian / count
        each = [
            x.latest.per_probe.cpu() for x in self.terms if x.latest and len(x.latest.per_probe) > 1
        ]
        shortest = min(map(len, each), default=0)
        if shortest < 2:
            return hessian / count
        per_probe = sum((x[:shortest] for x in each[1:]), each[0][:shortest])
        return self.broadcast(gradient_covariance(per_probe, self.coordinates, hessian, count))

    def move(self, x: np.ndarray) -> None:
        """Put the models at `x`."""
        for term in self.terms:
            term.latest = None
        self.coordinates.set(x)

    def move_to(self, point: Point) -> None:
        """Put the models at `point`, with the coefficients of their means."""
        self.move(self.broadcast(point.x))
        for details in point.details:
            keep_trends(details.fitted)

    def _curvature(self, x: np.ndarray, points: list[Point]) -> Curvature | None:
        matrix, at = np.zeros((len(x), len(x))), x.copy()
        rising, falling, diagonal, totals = np.zeros((4, len(x)))
        for term, point in zip(self.terms, points, strict=True):
            if (own := point.curvature) is None and (len(term.place) or not len(x)):
                return None
            if own is not None:
                place, sizes = term.place, np.abs(np.diag(own.matrix)) + 1e-300
                matrix[np.ix_(place, place)] += own.matrix
                at[place] = own.x
                rising[place] += own.rising
                falling[place] += own.falling
                diagonal[place] += sizes
                totals[place] += sizes / own.shares
        return Curvature(
            at, matrix, self.coordinates.is_variance, rising, falling, diagonal / totals
        )
