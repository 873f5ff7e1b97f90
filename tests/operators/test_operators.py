"""The shared suite of linear_operator, which works in float32, on each kind of operator."""

import math
import unittest

import cases
import dense
import numpy as np
import pytest
import torch
from linear_operator import settings
from linear_operator.test import linear_operator_test_case as suite

import torch_saa as saa
from torch_saa._operators.circulant import GridCovariance, embedding_shape
from torch_saa._operators.composite import BlockDiagonal, Kronecker, Product
from torch_saa._operators.forward import as_operator
from torch_saa._operators.matrices import Dense, Diagonal, Sparse
from torch_saa._operators.psi import Congruence, Psi
from torch_saa._operators.scattered import KernelCovariance

pytestmark = pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")

MATRIX = dense.normal(0, 5, 6).float()
GRID = saa.Grid((2, 3), cases.BOUNDS)


def entries(operator):
    """The matrix, from the operator's tensors by definition and with no product of its own."""
    match operator:
        case Dense():
            return operator.matrix
        case Sparse():
            rows = torch.repeat_interleave(operator._pointers.diff())
            empty = operator._values.new_zeros(operator.shape)
            return empty.index_put((rows, operator._indices), operator._values)
        case saa.FunctionOperator():
            return MATRIX.to(operator.dtype, copy=True).requires_grad_()
        case Product():
            return entries(operator.outer) @ entries(operator.inner)
        case Kronecker():
            return torch.kron(entries(operator.slow), entries(operator.fast))
        case BlockDiagonal():
            return torch.block_diag(*map(entries, operator.blocks))
        case Congruence():
            return entries(operator.forward) @ entries(operator.prior) @ entries(operator.forward).T
        case Psi():
            return entries(operator.signal) + entries(operator.noise)
        case Diagonal():
            return operator.scale.diag()
        case KernelCovariance():
            return kernel(*[operator._points] * 2)
        case GridCovariance():
            return circulant_entries(operator._spectrum)


def circulant_entries(spectrum):
    sizes = embedding_shape(GRID.shape)
    index = torch.cartesian_prod(*map(torch.arange, GRID.shape)).to(spectrum)
    halved, whole = torch.meshgrid(*map(torch.arange, spectrum.shape), indexing="ij")
    lags = (index[:, None] - index)[..., None, None, :]
    waves = torch.cos(
        2 * math.pi * (lags[..., 0] * whole / sizes[0] + lags[..., 1] * halved / sizes[1])
    )
    copies = torch.where((halved == 0) | (2 * halved == sizes[1]), 1, 2)
    return (copies * spectrum * waves).sum((-2, -1)) / math.prod(sizes)


def kernel(left, right):
    return 3 * torch.exp(-(left[..., :, None, :] - right[..., None, :, :]).square().sum(-1))


def grid_covariance():
    prior = saa.MaternPrior(GRID, 0.5, variance=3, lengthscale=0.7)
    return prior.covariance().detach()


def sparse():
    return as_operator((MATRIX * (MATRIX > -0.5)).to_sparse())


class Checks:
    seed = 0

    def setUp(self):
        super().setUp()
        # The suite expects the iterative solvers, which importing BoTorch turns off for everyone.
        self.enterContext(settings.fast_computations(True, True, True))

    def create_linear_op(self):
        return self.build().to(torch.float32).clone().requires_grad_(True)

    def evaluate_linear_op(self, linear_op):
        return entries(linear_op)


class TestDense(Checks, suite.RectangularLinearOperatorTestCase, unittest.TestCase):
    def build(self):
        return Dense(MATRIX)


class TestSparse(Checks, suite.RectangularLinearOperatorTestCase, unittest.TestCase):
    def build(self):
        return sparse()


class TestFunction(Checks, suite.RectangularLinearOperatorTestCase, unittest.TestCase):
    def build(self):
        return saa.FunctionOperator(MATRIX.matmul, MATRIX.T.matmul, MATRIX.shape)


class TestProduct(Checks, suite.RectangularLinearOperatorTestCase, unittest.TestCase):
    def build(self):
        return Product(Dense(MATRIX[:4, :5]), sparse())


class TestKronecker(Checks, suite.RectangularLinearOperatorTestCase, unittest.TestCase):
    def build(self):
        return Kronecker(Dense(MATRIX[:2, :3].contiguous()), Dense(MATRIX[2:, 4:].contiguous()))


class TestBlockDiagonal(Checks, suite.RectangularLinearOperatorTestCase, unittest.TestCase):
    def build(self):
        return BlockDiagonal(Dense(MATRIX[:2]), sparse())


class TestGridCovariance(Checks, suite.LinearOperatorTestCase, unittest.TestCase):
    def build(self):
        return grid_covariance()


class TestKernelCovariance(Checks, suite.LinearOperatorTestCase, unittest.TestCase):
    def build(self):
        return KernelCovariance(GRID.points, kernel=kernel, leaves=())


class TestPsi(Checks, suite.LinearOperatorTestCase, unittest.TestCase):
    def build(self):
        noise = torch.from_numpy(np.linspace(1, 2, 5))
        return Psi(Congruence(sparse(), grid_covariance()), Diagonal(noise, order=5))
