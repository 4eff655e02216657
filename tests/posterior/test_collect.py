import io

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torch_lenkf as tl
from tests.posterior.runs import count_to, counting_model, kept_steps, random_walk


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@given(burn_in=st.integers(0, 9), every=st.integers(1, 5), saved_at=st.integers(0, 30))
def test_burn_in_and_thinning_count_steps_also_across_a_resume(burn_in, every, saved_at):
    first = count_to(tl.Posterior(counting_model(), burn_in=burn_in, every=every), saved_at)
    resumed = tl.Posterior(counting_model())
    resumed.load_state_dict(through_a_file(first.state_dict()))
    assert kept_steps(count_to(resumed, 30)) == list(range(burn_in + every, 31, every))


def test_a_step_that_is_not_kept_still_counts():
    posterior = tl.Posterior(counting_model(), every=2)
    assert [posterior.collect(keep=step > 2) for step in range(1, 7)] == [0, 0, 0, 1, 0, 1]


def test_draws_are_copies_in_both_directions():
    posterior = count_to(tl.Posterior(counting_model()), 300)
    posterior["bias"].zero_()
    assert kept_steps(posterior) == list(range(1, 301))


def test_an_ensemble_is_named_as_the_users_module():
    ensemble = tl.Ensemble(nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4)), size=3)
    posterior, states = random_walk(ensemble, 5)
    assert posterior.parameter_names == ["0.weight", "0.bias", "1.weight", "1.bias"]
    assert posterior["1.running_mean"].shape == (3, 5, 4)
    assert torch.equal(posterior["0.weight"][:, 2], states[2]["module.0.weight"])


def test_a_tied_weight_is_stored_once_and_found_under_both_names():
    model = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3))
    model[1].weight = model[0].weight
    posterior, _ = random_walk(model, 2)
    assert "1.weight" in posterior and "1.weight" not in posterior.names
    assert torch.equal(posterior["1.weight"], posterior["0.weight"])


def test_names_keep_a_submodule_and_predictions_take_the_rest_from_the_model():
    model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))
    posterior, _ = random_walk(model, 10, names="2")
    x = torch.randn(5, 3)
    expected = model[:2](x) @ posterior["2.weight"].mT + posterior["2.bias"][:, :, None]
    assert posterior.names == ["2.weight", "2.bias"]
    torch.testing.assert_close(posterior.predict(x), expected)


def test_join_puts_chains_side_by_side_up_to_the_shortest():
    parts = [count_to(tl.Posterior(counting_model(), every=every), 12) for every in (2, 3)]
    joined = tl.Posterior.join(parts)
    assert joined["bias"][..., 0].tolist() == [[2, 4, 6, 8], [3, 6, 9, 12]]
    with pytest.raises(ValueError, match="read-only"):
        joined.record({name: joined[name][:, 0] for name in joined})


def test_draws_without_a_model():
    draws = torch.randn(2, 7, 3)
    posterior = tl.Posterior.from_draws({"state": draws}, info={"method": "enkf"})
    posterior.record({"state": torch.ones(2, 3)})
    assert torch.equal(posterior["state"], torch.cat([draws, torch.ones(2, 1, 3)], dim=1))
    assert posterior.info == {"method": "enkf"}
    with pytest.raises(ValueError, match="needs a model"):
        posterior.predict(torch.ones(1, 3))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: tl.Posterior(counting_model(), every=0), "every must be at least 1"),
        (lambda: tl.Posterior(counting_model(), burn_in=0.5), "burn_in must be a whole number"),
        (lambda: tl.Posterior(counting_model().parameters()), "must be an nn.Module"),
        (lambda: tl.Posterior(counting_model(), burn_in=9)["bias"], "first is due at call 10"),
        (lambda: tl.Posterior(counting_model(), chains=5).collect(), "leading axis of 5"),
        (lambda: tl.Posterior(tl.Ensemble(counting_model(), 2), chains=3), "must agree"),
        (lambda: count_to(tl.Posterior(counting_model()), 1)["w"], "names are 'weight', 'bias'"),
        (lambda: tl.Posterior.from_draws({"w": torch.ones(4)}), r"\[chains, draws, ...\]"),
        (lambda: tl.Posterior.from_draws({"w": torch.ones(1, 4)}, counting_model()), "another"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        mistake()
