"""Singular covariances, and sparse and matrix-free operators."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from torch.testing import assert_close

from tests.filters.every_filter import FILTERS
from tests.filters.linear_gaussian import (
    DATA,
    NAN,
    OPERATOR,
    TRANSITION,
    assert_close_to,
    linear_model,
)
from tests.hierarchical.truth import rts_smoother
from torch_lenkf.filters import Dense, EnKF, EnKS, KalmanFilter, StateSpaceModel
from torch_lenkf.filters._linear_algebra import sparse as sparse_operators

SINGULAR = [
    np.zeros((3, 3)),
    np.diag([0, 0.1, 0]),
    np.outer([0.045, 0.3, 1e-4], [0.045, 0.3, 1e-4]),
    np.outer([0.245, 0.7, -1], [0.245, 0.7, -1]).astype(np.float32),
]


@pytest.mark.parametrize("noise", SINGULAR)
def test_singular_noise_gives_the_kalman_filter(noise):
    model = linear_model(process_noise=noise, initial_covariance=np.diag([2.0, 0.0, 1.5]))
    exact = rts_smoother(model.replace(initial_covariance=[2.0, 1e-8, 1.5]), DATA)
    assert_close(KalmanFilter(model).run(DATA)[-1].variance, exact[-1].variance)
    assert_close_to(EnKF(model, 20_000, seed=0).run(DATA)[-1], exact[-1], 20_000 / 50)
    assert_close_to(EnKS(model, 20_000, seed=0).run(DATA), exact[1:], 20_000 / 50)


def test_root_of_a_singular_matrix_passes_its_gradient_on():
    scale = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    shape = torch.tensor([[1.0, 2.0, 0.0], [2.0, 4.0, 0.0], [0.0, 0.0, 0.0]]).double()
    Dense(scale * shape).root(3).square().sum().backward()
    assert scale.grad.item() == pytest.approx(5.0)


def torch_sparse(matrix):
    return torch.tensor(matrix).to_sparse()


@pytest.mark.parametrize("name", ["kalman", "enkf", "tapered", "letkf", "ienks", "lenkf"])
@pytest.mark.parametrize(
    "form", [sparse.csr_array, sparse.lil_matrix, torch_sparse, aslinearoperator]
)
def test_sparse_matrices_act_as_dense_ones(name, form, monkeypatch):
    monkeypatch.setattr(sparse_operators, "_DENSE_ELEMENTS", 0)
    model = linear_model(propagator=form(TRANSITION.numpy()), operator=form(OPERATOR.numpy()))
    estimates, expected = (
        FILTERS[name](each, seed=0).run(DATA) for each in (model, linear_model())
    )
    assert_close(estimates.mean, expected.mean, atol=1e-5, rtol=0)


def test_large_sparse_model_is_never_dense():
    size = 100_000
    identity = sparse.identity(size, format="csr")
    model = StateSpaceModel(
        0.5 * identity,
        initial_mean=np.zeros(size),
        process_noise=0.1 * identity,
        operator=identity[:3],
        observation_noise=1e-6 * identity[:3, :3],
    )
    estimate = EnKF(model, 8, seed=0).step([1.0, NAN, 2.0])
    assert_close(estimate.mean[[0, 2]], torch.tensor([1.0, 2.0]).double(), atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"operator": sparse.identity(4)}, r"operator has shape \[4, 4\]"),
        ({"propagator": NAN * sparse.identity(3)}, "propagator holds NaN"),
        ({"process_noise": np.diag([1.0, -1e-3, 1.0])}, "process_noise is not positive definite"),
    ],
)
def test_bad_matrices(changes, message):
    with pytest.raises(ValueError, match=message):
        linear_model(**changes)
