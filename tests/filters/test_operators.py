import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.filters.linear_gaussian import DATA, OPERATOR, linear_model
from torch_lenkf.filters import EnKF, Nonlinear, Wendland
from torch_lenkf.filters.operators import as_operator

SIZE = 5
STATE = torch.zeros(SIZE).double()
indices = st.lists(st.integers(-SIZE, SIZE - 1), min_size=1, max_size=8)


@given(indices, st.sampled_from(["index", "matrix", "function", "function of an index"]))
def test_every_form_of_a_linear_operator_acts_as_its_matrix(index, form):
    matrix = torch.eye(SIZE).double()[index]

    def rows_only(states, rows):
        return states @ (matrix if rows is None else matrix[rows]).T

    given_as = {
        "index": index,
        "matrix": matrix.numpy(),
        "function": lambda states: states[..., index],
        "function of an index": Nonlinear(rows_only, takes_index=True),
    }[form]
    operator = as_operator(given_as, STATE)
    states, rows = torch.randn(3, SIZE).double(), torch.randn(3, len(index)).double()
    linear = operator.linearised(states[:1])
    assert_close(operator(states), states @ matrix.T)
    assert_close(linear(states), states @ matrix.T)
    assert_close(linear.adjoint(rows), rows @ matrix)

    backwards, first = torch.arange(len(index)).flip(0), torch.tensor([0])
    assert_close(operator.select(backwards).select(first)(states), states @ matrix[-1:].T)


def test_mask_observes_its_true_components():
    operator = as_operator([True, False, False, True, False], STATE)
    assert operator(torch.arange(5.0)).tolist() == [0.0, 3.0]


def test_jacobian_is_the_derivative_at_its_state():
    def function(states):
        return states[..., :2] * states[..., 3:].sin()

    state, identity = torch.randn(1, SIZE).double(), torch.eye(SIZE).double()
    expected = torch.func.jacrev(function)(state[0])
    jacobian = Nonlinear(function).linearised(state)
    assert_close(jacobian(identity), expected.T)
    assert_close(jacobian.adjoint(identity[:2, :2]), expected)


@pytest.mark.parametrize("taper", [None, Wendland(2)])
def test_enkf_takes_an_operator_outside_autograd(taper):
    model = linear_model(operator=lambda x: torch.from_numpy(x.numpy() @ OPERATOR.numpy().T))
    expected = EnKF(linear_model(), 9, taper=taper, seed=0).run(DATA)
    assert_close(EnKF(model, 9, taper=taper, seed=0).run(DATA).mean, expected.mean)


@pytest.mark.parametrize("function", [torch.detach, lambda x: torch.from_numpy(x.numpy())])
def test_differentiating_an_operator_outside_autograd_names_it(function):
    with pytest.raises(ValueError, match="this filter differentiates the operator"):
        Nonlinear(function).with_pullback(torch.zeros(1, 3))
