"""Each shape of product has a kernel of its own, and all agree with dense algebra."""

import dense
import pytest
import scipy.sparse
import torch
from dense import assert_close

from torch_saa._operators import blas
from torch_saa._operators.matrices import Dense, Sparse

MATRICES = {
    "general": dense.normal(0, 30, 20) * (dense.uniform(1, 30, 20) < 0.3),
    "selection": dense.identity(20)[[4, 4, 0, 19, 7]],
    "weighted, with an empty row": dense.identity(20)[:6] * torch.arange(6)[:, None],
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("width", [1, 3, 16, 70])
@torch.no_grad()
def test_products_of_any_width_and_layout(name, dtype, width, monkeypatch):
    monkeypatch.setattr(blas, "_PANEL_ENTRIES", 50)
    matrix, rounding = MATRICES[name], 30 * torch.finfo(dtype).eps
    for operator in (Sparse.from_scipy(scipy.sparse.csr_array(matrix)), Dense(matrix)):
        operator = operator.to(dtype)
        for product, expected in ((operator.times, matrix), (operator.t_times, matrix.T)):
            columns = dense.normal(2, expected.shape[1], width)
            for given in (columns, columns.T.contiguous().T):
                assert_close(product(given.to(dtype)), expected @ columns, rounding)
