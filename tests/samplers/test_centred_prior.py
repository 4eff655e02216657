import copy

import pytest
import torch
from torch import nn

import torch_lenkf as tl
from tests.samplers.cases import CASES, Regression, every_sampler, run
from tests.samplers.test_contract import saved
from tests.tolerances import assert_mean, assert_variance
from torch_lenkf.priors import Centred, Laplace, Normal, SpikeAndSlab, StudentT


def centres(parameters, prior, **options):
    """Where a noiseless sampler without a likelihood goes in one full step."""
    sampler = tl.SGLD(parameters, 1.0, num_data=1, prior=prior, temperature=0, **options)
    moving = [each for each in sampler.param_groups[0]["params"] if each.requires_grad]
    for each in moving:
        each.grad = torch.zeros_like(each)
    sampler.step()
    return [each.detach() for each in moving]


def network():
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
    model[0].bias.requires_grad_(False)
    return model


def trainable(model):
    return [each for each in model.parameters() if each.requires_grad]


@every_sampler
def test_every_sampler_runs_the_chain_of_a_shifted_distribution(case):
    priors = Centred(Normal(0.3), torch.tensor(1.5)), torch.distributions.Normal(1.5, 0.3)
    positions = []
    for prior in priors:
        model = Regression()
        positions.append(run(model, case.build(model.parameters(), chains=8, prior=prior), 4))
    torch.testing.assert_close(*positions, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize(
    "prior",
    [Normal(0.5), Laplace(), StudentT(), SpikeAndSlab(), torch.distributions.Cauchy(0, 1)],
    ids=repr,
)
def test_each_family_pulls_towards_the_centre(prior, fused, monkeypatch):
    if not fused:
        monkeypatch.setattr("torch_lenkf.kernels.dispatch.load_fused", lambda: None)
    start, centre = torch.randn(3, 700), torch.randn(700)
    (moved,) = centres([nn.Parameter(start.clone())], Centred(prior, [centre]), chains=3)
    expected = start - tl.priors.as_prior(prior).pull(start - centre)
    torch.testing.assert_close(moved, expected, rtol=1e-4, atol=1e-4)


def test_the_draws_follow_the_tempered_prior_about_the_starting_weights():
    start = 3 * torch.randn(20_000)
    weights = nn.Parameter(start.clone())
    sampler = tl.SGHMC([weights], 0.05, num_data=7, prior=Centred(Normal(0.4)), temperature=0.3)
    weights.grad = torch.zeros_like(weights)
    for _ in range(200):
        sampler.step()
    assert_mean(weights - start, 0.0)
    assert_variance(weights - start, 0.3 * 0.4**2)


@pytest.mark.parametrize(
    "form",
    [lambda model: model, nn.Module.parameters, nn.Module.named_parameters, nn.Module.state_dict],
)
@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("same_model", [True, False])
def test_weights_are_taken_in_every_usual_form(form, named, same_model):
    pretrained = network()
    expected = [each.detach().clone() for each in trainable(pretrained)]
    prior = Centred(Normal(), form(pretrained))
    model = pretrained if same_model else network()
    for each in trainable(model):
        each.data.add_(1.0)
    parameters = model.named_parameters() if named else model.parameters()
    torch.testing.assert_close(centres(parameters, prior), expected)


def test_a_sampler_of_the_trainable_parameters_alone_finds_their_centres():
    pretrained = network()
    found = centres(trainable(network()), Centred(Normal(), pretrained))
    torch.testing.assert_close(found, trainable(pretrained))


def test_all_chains_have_one_centre():
    pretrained = nn.Linear(3, 2)
    for weights in (pretrained, None, "the ensemble"):
        ensemble = tl.Ensemble(pretrained, 4, spread=0.1)
        prior = Centred(Normal(), ensemble if isinstance(weights, str) else weights)
        mean = pretrained.weight if weights is pretrained else ensemble.module.weight.mean(0)
        found = centres(ensemble.named_parameters(), prior)[0]
        torch.testing.assert_close(found, mean.expand(4, 2, 3))


def test_a_resumed_run_and_a_copy_keep_the_first_runs_centre():
    def start(model):
        return CASES["AdamLangevin"].build(model.parameters(), chains=8, prior=Centred(Normal(0.1)))

    sampler = start(model := Regression())
    run(model, sampler, 5)
    resumed = start(twin := copy.deepcopy(model))
    resumed.load_state_dict(saved(sampler))
    copied = copy.deepcopy((model, sampler))
    expected = run(model, sampler, 5)
    assert torch.equal(run(twin, resumed, 5), expected)
    assert torch.equal(run(*copied, 5), expected)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"other": torch.ones(2, 2)}, "centre of parameter 'weight'"),
        ({"weight": torch.ones(3, 2)}, r"shape \(3, 2\), and parameter 'weight'"),
        ([torch.ones(2, 2)] * 3, "3 weights"),
        ([], "no weights"),
        ("model.pt", "a str"),
        (0.1, "a float"),
    ],
)
def test_weights_that_do_not_fit_are_refused(weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        centres(nn.Linear(2, 2, bias=False).named_parameters(), Centred(Normal(), weights))


def test_swapped_arguments_and_bounded_priors_are_refused():
    with pytest.raises(TypeError, match="a prior and then the weights"):
        Centred(network(), Normal())
    with pytest.raises(ValueError, match="without bounds"):
        Centred(torch.distributions.Uniform(-1, 1))
