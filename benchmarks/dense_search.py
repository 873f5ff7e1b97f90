"""The least F of a small survey, by a global search in dense algebra that calls no torch_saa."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
from random_surveys import STATIONS, matern
from scipy.spatial.distance import cdist

TRIALS, POLISHED = 250, 4


class DenseProblem:
    """Ψ is a sum of terms, each with a variance. x holds log lengths, then log variances."""

    def __init__(self, survey):
        self.survey, self.seen = survey, ~np.isnan(survey.data)
        A = scipy.sparse.csr_array(survey.A)[self.seen].toarray()
        self.A, self.offsets = np.split(A, [len(survey.truth)], axis=1)
        positions = survey.place.positions(survey.cells)
        self.distances = cdist(positions, positions)
        apart = self.distances[self.distances > 0]
        self.spans = [(np.quantile(apart, 0.002) / 3, 30 * apart.max())]
        self.spans += [(0.1, 100)] * (survey.frames > 1)
        self.spans += [(0.1, 3 * len(A))] * (survey.kinds["noise"] == "correlated")
        covariates = np.tile(survey.covariates(survey.cells), (survey.frames, 1))
        basis = np.linalg.qr(covariates)[0]
        left, values, _ = np.linalg.svd(self.A @ basis, full_matrices=False)
        self.design = left[:, values > 1e-9 * np.linalg.norm(self.A)]
        data = survey.data[self.seen]
        self.data = data - self.design @ (self.design.T @ data)

    def terms(self, lengths):
        survey, lengths = self.survey, list(lengths)
        kernel = matern(self.distances / lengths.pop(0), survey.nu)
        if survey.frames > 1:
            kernel = np.kron(self._decay(np.arange(survey.frames), lengths.pop(0)), kernel)
        terms = [self.A @ kernel @ self.A.T]
        terms += [self.offsets @ self.offsets.T] * (self.offsets.shape[1] == STATIONS)
        terms += [self._decay(np.flatnonzero(self.seen), x) for x in lengths]
        roots = np.sqrt(survey.weights)
        if survey.kinds["noise"] == "known":
            root = roots[:, None] * survey.moving_average(len(roots)).toarray()
            return [*terms, root[self.seen] @ root[self.seen].T]
        groups = survey.groups[self.seen]
        return terms + [np.diag(survey.weights[self.seen] * (groups == x)) for x in set(groups)]

    def value(self, x):
        """F, at the best common factor on the variances unless the noise is fixed."""
        count, rows = len(self.spans), len(self.data)
        terms = self.terms(np.exp(x[:count]))
        psi = terms[-1] / terms[-1].trace()
        for log, term in zip(x[count:], terms[:-1], strict=True):
            psi = psi + np.exp(log) * term / max(term.trace(), 1e-300)
        try:
            root = scipy.linalg.cholesky(psi * rows, lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            return 1e9
        columns = np.column_stack([self.design, self.data])
        whitened = scipy.linalg.solve_triangular(root, columns, lower=True, check_finite=False)
        misfit = np.linalg.qr(whitened, mode="r")[-1, -1] ** 2
        is_fixed = self.survey.kinds["noise"] == "fixed"
        scale = self.survey.deviation**2 if is_fixed else misfit / rows
        return np.log(root.diagonal()).sum() + (rows * np.log(scale) + misfit / scale) / 2

    def least(self):
        rng = np.random.default_rng(0)
        ratios = len(self.terms(np.ones(len(self.spans)))) - 1
        bounds = np.log(self.spans + [(1e-6, 1e10)] * ratios)
        trials = rng.uniform(*bounds.T, (TRIALS, len(bounds)))
        # Further variances are most often alike.
        trials[::2, len(self.spans) + 1 :] = rng.normal(size=(TRIALS // 2, ratios - 1))
        values = np.array([self.value(x) for x in trials])
        bands = np.array_split(np.argsort(trials[:, 0]), POLISHED)
        starts = [trials[band[values[band].argmin()]] for band in bands]
        options = {"method": "L-BFGS-B", "bounds": bounds, "options": {"eps": 1e-4, "ftol": 1e-6}}
        return min(scipy.optimize.minimize(self.value, x, **options).fun for x in starts)

    @staticmethod
    def _decay(times, length):
        return np.exp(-abs(np.subtract.outer(times, times)) / length)
