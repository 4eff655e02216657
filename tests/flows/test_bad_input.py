"""Each mistake gets a right answer or a message that names it."""

import pytest
import torch
from torch import nn

import torch_lenkf as tl
from tests.flows.problems import flat, logistic
from torch_lenkf import flows
from torch_lenkf.likelihoods import Gaussian

FEATURES = torch.linspace(-1, 1, 8).reshape(4, 2)
LABELS = torch.tensor([0, 1, 0, 1])
FILTERS = [flows.kalman_bucy_filter, flows.second_order_filter, flows.feedback_particle_filter]
METHODS = [*FILTERS, flows.aldi, flows.transform_langevin]


def short(method):
    return {"steps": 30} if method in FILTERS else {"warmup_time": 2.0, "draws": 2}


@pytest.mark.parametrize(
    ("labels", "classes", "message"),
    [
        ([-1, 1, -1, 1], None, "from 0 to 1, but one is -1"),
        ([1, 2, 1, 2], None, "Number the classes from 0"),
        ([0, 1, 2, 1], 2, "from 0 to 1, but one is 2"),
        ([0, 0.5, 1, 1], None, "whole numbers"),
        ([0, 1, torch.nan, 1], None, "NaN or infinity at index"),
        ([0, 1, 0], None, "one target a row"),
        (torch.eye(3)[[0, 1, 2, 0]], 3, "not one-hot"),
    ],
)
def test_labels_outside_the_classes(labels, classes, message):
    with pytest.raises(ValueError, match=message):
        flows.LogisticRegression(FEATURES, torch.as_tensor(labels), classes=classes)


def test_a_class_may_be_absent_and_data_may_be_arrays():
    problem = flows.LogisticRegression(FEATURES.numpy(), [0, 0, 2, 2], classes=3)
    bias = flows.kalman_bucy_filter(problem, 30, steps=20)["bias"].mean((0, 1))
    assert bias.argmin() == 1


def test_features_and_priors_that_do_not_fit():
    with pytest.raises(ValueError, match=r"features holds NaN or infinity at index \[0, 0\]"):
        flows.LogisticRegression(FEATURES / 0, LABELS)
    with pytest.raises(TypeError, match="Gaussian prior"):
        flows.LogisticRegression(FEATURES, LABELS, prior=tl.priors.Laplace())
    with pytest.raises(ValueError, match="has 3 parameters"):
        prior = torch.distributions.Normal(torch.zeros(2), 1.0)
        flows.LogisticRegression(FEATURES, LABELS, prior=prior)


@pytest.mark.parametrize("method", METHODS)
def test_separable_data_with_huge_logits_are_classified(method):
    features = 1000 * torch.tensor([[-2.0], [-1], [1], [2]])
    labels = features[:, 0] > 0
    posterior = method(flows.LogisticRegression(features, labels), 40, **short(method))
    assert flat(posterior).isfinite().all()
    chances = posterior.predict(features).sigmoid().mean((0, 1))[:, 0]
    assert (chances - labels.float()).abs().max() < 0.2


@pytest.mark.parametrize(
    ("method", "needed"),
    [(flows.aldi, 5), (flows.feedback_particle_filter, 5), (flows.transform_langevin, 9)],
)
def test_too_few_members_are_refused(method, needed):
    with pytest.raises(ValueError, match=f"at least {needed} members for 3 parameters"):
        method(flows.LogisticRegression(FEATURES, LABELS), needed - 1)


@pytest.mark.parametrize(
    ("members", "options", "message"),
    [
        (1, {}, "members must be at least 2"),
        (torch.ones(10, 3), {}, "start them apart"),
        (torch.eye(4), {}, r"shape \[2 or more, 3\]"),
        (10, {"dropout": 1.0}, "dropout must lie in"),
        (10, {"steps": 0}, "steps must be at least 1"),
        (10, {"batch_size": 0}, "batch_size must be at least 1"),
        (10, {"grid": "even"}, "grid must be one of"),
        (3, {"evidence": True}, "more members than the 3 parameters"),
        (10, {"evidence": True, "dropout": 0.5}, "no dropout"),
        (10, {"evidence": True, "inflation": 1.1}, "leave inflation at 1"),
    ],
)
def test_invalid_options(members, options, message):
    with pytest.raises(ValueError, match=message):
        flows.kalman_bucy_filter(flows.LogisticRegression(FEATURES, LABELS), members, **options)


def test_methods_outside_their_range_warn():
    wide = flows.LogisticRegression(torch.randn(4, 8), LABELS)
    with pytest.warns(tl.SamplerWarning, match="unreliable in 9 dimensions"):
        flows.feedback_particle_filter(wide, 20, steps=2)
    with pytest.warns(tl.SamplerWarning, match="overstates the variance"):
        flows.transform_langevin(wide, 30, transform="symmetric_netf", warmup_time=0.1, draws=1)


def test_a_filter_whose_members_end_too_scattered_warns():
    problem = flows.LinearModel(torch.randn(200, 2), torch.zeros(200), Gaussian(0.1))
    with pytest.warns(tl.SamplerWarning, match="did not reach the posterior"):
        flows.kalman_bucy_filter(problem, 50, steps=1)


@pytest.mark.parametrize("method", METHODS)
def test_a_model_that_returns_nan_names_the_step(method):
    problem = flows.NonlinearModel(
        lambda theta, x: theta.sqrt() @ x.T, FEATURES, LABELS, Gaussian(), dimension=2
    )
    with pytest.raises(tl.DivergenceError, match=r"diverged at step \d.*NaN"):
        method(problem, 20)


def test_a_model_of_the_wrong_shape():
    problem = flows.NonlinearModel(
        lambda theta, x: x @ theta.T, FEATURES, LABELS, Gaussian(), dimension=2
    )
    with pytest.raises(ValueError, match=r"must return \[10, 4\]"):
        flows.aldi(problem, 10)


def test_an_event_outside_the_box():
    with pytest.raises(ValueError, match=r"event at \[3.0\] lies outside"):
        flows.CoxProcess(torch.tensor([1.0, 3.0]), torch.cos, lower=0, upper=2, max_intensity=1)


def test_a_network_without_a_dense_layer():
    with pytest.raises(ValueError, match="name its last layer"):
        flows.last_layer_features(nn.Tanh(), FEATURES)


@pytest.mark.parametrize("method", METHODS)
def test_a_seed_repeats_a_run_and_leaves_the_start_and_torch_alone(method):
    problem, _ = logistic()
    start = torch.randn(12, 2).double()
    kept, state = start.clone(), torch.get_rng_state()
    first, second = (method(problem, start, seed=5, batch_size=9, **short(method)) for _ in "ab")
    assert torch.equal(flat(first), flat(second))
    assert torch.equal(start, kept) and torch.equal(torch.get_rng_state(), state)
