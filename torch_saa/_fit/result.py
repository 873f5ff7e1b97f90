"""What `fit` returns."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class FitStep:
    """One evaluation of F during a fit.

    Attributes:
        objective: F, in nats.
        std_error: Its standard error.
        hyperparameters: Where it was evaluated, as in `FitResult`.
    """

    objective: float
    std_error: float
    hyperparameters: dict[str, Any]


@dataclass(frozen=True, repr=False)
class FitResult:
    """The outcome of `fit`. Prints as a table.

    Attributes:
        hyperparameters: θ by name, in the user's units: numbers, or lists where there are several.
        std_errors: How well the data determine each, from the curvature of F; 0 if it is fixed.
        monte_carlo_errors: How far other probes would move each; 0 for the exact method.
        objective: F at θ, in nats.
        objective_std_error: Its standard error.
        evaluations: Of F with its gradient, those for the curvature included.
        products: As in `Estimate`, over all evaluations.
        converged: Whether θ is the optimum, to the tolerance.
        message: Why the fit stopped, with the remedy if it did not converge.
        notes: In plain words, what to know before trusting θ.
        history: Each evaluation, in order.
    """

    hyperparameters: dict[str, Any]
    std_errors: dict[str, Any]
    monte_carlo_errors: dict[str, Any]
    objective: float
    objective_std_error: float
    evaluations: int
    products: int
    converged: bool
    message: str
    notes: tuple[str, ...]
    history: tuple[FitStep, ...]

    def __repr__(self) -> str:
        lines = [f"{'':<22}{'value':>12}{'std error':>12}{'Monte Carlo':>13}"]
        for name in self.hyperparameters:
            columns = (self.hyperparameters, self.std_errors, self.monte_carlo_errors)
            rows = np.column_stack([np.ravel(column[name]) for column in columns])
            for index, row in enumerate(rows):
                suffix = f"[{index}]" if len(rows) > 1 else ""
                if name in ("noise", "variance"):
                    subject = "noise" if name == "noise" else "prior"
                    root = np.sqrt(row[0])
                    lines.append(_row(f"{subject} variance{suffix}", *row))
                    lines.append(_row(f"{subject} std dev{suffix}", root, *row[1:] / (2 * root)))
                else:
                    lines.append(_row(name.replace("_", " ") + suffix, *row))
        lines.append(
            f"F = {self.objective:.2f} +/- {self.objective_std_error:.2g} nats, "
            f"after {self.evaluations} evaluations and {self.products} products."
        )
        paragraphs = (self.message, *(f"Note: {note}" for note in self.notes))
        return "\n".join([*lines, *(textwrap.fill(text, 80) for text in paragraphs)])


def _row(label: str, value: float, error: float, scatter: float) -> str:
    errors = f"{error:>12.2g}{scatter:>13.2g}" if error else f"{'fixed':>12}"
    return f"{label:<22}{value:>12.4g}{errors}"
