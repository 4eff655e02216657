"""Divergence, Ctrl-C, bad input, and what falls back to torch."""

import math
import signal

import pytest
import torch
from torch import nn

import torch_lenkf as tl
from tests.loop import problems
from tests.loop.problems import by_hand, position, run, start
from torch_lenkf.loop._batches import BatchOrder


def test_divergence_is_reported_as_the_sampler_reports_it():
    errors, positions = [], []
    for loop in (run, by_hand):
        model, sampler = start(lr=1e5)
        with pytest.raises(tl.DivergenceError) as caught:
            loop(model, sampler, 100)
        errors.append((caught.value.step, sampler.steps))
        positions.append(position(model))
    assert errors[0] == errors[1] and errors[0][0] > 2


@pytest.mark.parametrize("kind", [tl.SGHMC, tl.MCLMC])
def test_a_lost_chain_is_restarted(kind):
    model, sampler = start(kind)
    sampler.allow_restarts(100)

    class Saboteur(tl.Posterior):
        def collect(self, keep=True):
            if sampler.steps == 10:
                model.module[0].weight.data[1] = math.nan
            return super().collect(keep)

    with pytest.warns(tl.SamplerWarning, match=r"\[1\] diverged at step 11"):
        run(model, sampler, 30, posterior=Saboteur(model, every=10), compiled=True)
    assert position(model).isfinite().all() and sampler.restarts == 1 and sampler.steps == 30


def test_after_ctrl_c_the_run_goes_on_as_if_nothing_had_happened():
    class Interrupted(tl.schedules.Polynomial):
        presses = 1

        def step(self):
            super().step()
            if self.last_epoch == 17 and Interrupted.presses:
                Interrupted.presses -= 1
                raise KeyboardInterrupt

    model, sampler = start(tl.SGHMC)
    options = {"scheduler": Interrupted(sampler), "posterior": tl.Posterior(model, every=10)}
    with pytest.raises(KeyboardInterrupt):
        run(model, sampler, 40, **options)
    assert sampler.steps == options["scheduler"].last_epoch == options["posterior"].steps == 10
    run(model, sampler, 30, **options)
    twin, steady = start(tl.SGHMC)
    run(twin, steady, 40, scheduler=tl.schedules.Polynomial(steady))
    assert torch.equal(position(model), position(twin))


@pytest.fixture
def keyboard():
    """A process in the background starts with Ctrl-C ignored."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.parametrize("compiled", [None, False])
def test_a_real_ctrl_c_waits_for_the_end_of_the_step(compiled, keyboard):
    class Pressed(tl.schedules.Polynomial):
        def step(self):
            if self.last_epoch == 12:
                signal.raise_signal(signal.SIGINT)
            super().step()

    model, sampler = start()
    scheduler, posterior = Pressed(sampler), tl.Posterior(model, every=10)
    with pytest.raises(KeyboardInterrupt):
        run(model, sampler, 40, scheduler=scheduler, posterior=posterior, compiled=compiled)
    assert 12 < sampler.steps == scheduler.last_epoch == posterior.steps <= 20
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_rare_row_that_the_tape_cannot_do_is_left_to_torch():
    """The ignored label lies between the others, so the check against autograd misses it."""
    x, labels, results = torch.randn(5000, 4), 2 * torch.randint(2, (5000,)), []
    labels[-1] = 1

    def loss(model, batch):
        return nn.functional.cross_entropy(model(batch[0]).repeat(1, 2), batch[1], ignore_index=1)

    for compiled in (True, False):
        model, sampler = start(num_data=5000)
        options = {"batch_size": 500, "compiled": compiled, "progress": False}
        results.append(
            (tl.run_sampler(sampler, model, loss, (x, labels), 10, **options), position(model))
        )
    torch.testing.assert_close(*results)


def test_a_loss_that_couples_rows_only_through_a_rare_weight_is_not_compiled():
    x, y = problems.data()
    weights = torch.ones(len(x)).index_fill(0, torch.tensor([123]), 50)

    def loss(model, batch):
        return (model(batch[0]) - batch[1]).square().sum(1) @ batch[2] / batch[2].sum()

    model, sampler = start()
    with pytest.raises(ValueError, match="plain mean"):
        tl.run_sampler(sampler, model, loss, (x, y, weights), 1, compiled=True)


def test_a_num_data_below_the_number_of_rows_warns():
    with pytest.warns(tl.SamplerWarning, match="whole training set"):
        run(*start(num_data=32), 1)


def test_progress_goes_to_standard_error(capsys):
    run(*start(), 5, progress=True)
    printed = capsys.readouterr()
    assert "step" in printed.err and not printed.out


def squared_error(model, batch):
    return (model(batch[0]) - batch[1]).square().mean()


def with_hook():
    model = problems.network()
    model[0].register_forward_hook(lambda *_: None)
    return model


def branching(model, batch):
    loss = squared_error(model, batch)
    return loss if loss < 100 else 2 * loss


OBSTACLES = {
    "plain mean": {"loss": lambda model, batch: squared_error(model, batch).sqrt()},
    "one term for each row": {"loss": lambda m, b: (m(b[0])[:, :1] - b[1][:, 0]).square().mean()},
    "reads the value": {"loss": branching},
    "random numbers": {"loss": lambda m, b: squared_error(m, (b[0] + 1e-9 * torch.randn(4), b[1]))},
    "operator sort": {"loss": lambda m, b: (m(b[0]).sort().values - b[1]).square().mean()},
    "hooks": {"build": with_hook},
    "has no compiled form": {"build": lambda: nn.Sequential(nn.Dropout(0.1), *problems.network())},
    "precision": {"dtype": torch.bfloat16},
}


@pytest.mark.parametrize("reason", OBSTACLES)
def test_what_cannot_be_compiled_runs_in_torch(reason):
    options, results = dict(OBSTACLES[reason]), []
    loss = options.pop("loss", squared_error)
    with pytest.raises(ValueError, match=reason):
        run(*start(**options), 3, loss, compiled=True)
    for compiled in (None, False):
        torch.manual_seed(0)
        model, sampler = start(**options)
        run(model, sampler, 3, loss, compiled=compiled)
        results.append(position(model))
    assert torch.equal(*results)


def test_without_numba_it_runs_in_torch(monkeypatch):
    expected = run(*start(), 5)
    for module in ("kernels.dispatch", "loop._gradient"):
        monkeypatch.setattr(f"torch_lenkf.{module}.load_fused", lambda: None)
    torch.testing.assert_close(run(*start(), 5), expected)


def test_a_subclass_keeps_its_own_step():
    class Resting(tl.SGLD):
        def _move(self, block):
            pass

    model, sampler = start(Resting)
    before = position(model)
    run(model, sampler, 5)
    assert torch.equal(position(model), before)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"steps": -1}, ValueError, "steps"),
        ({"batch_size": 0}, ValueError, "batch_size"),
        ({"model": problems.network()}, ValueError, "none of this model's"),
        ({"loss": None}, TypeError, "loss"),
        ({"loss": tl.likelihoods.Poisson()}, ValueError, "counts"),
        ({"loss": tl.likelihoods.Poisson}, TypeError, "instance"),
        ({"data": (torch.ones(5, 4), torch.ones(5))}, ValueError, "need targets of shape"),
        ({"data": torch.ones(5, 4)}, TypeError, r"\(inputs, targets\)"),
        ({"kind": tl.MCLMC, "batch_size": 10}, ValueError, "all rows"),
        ({"kind": tl.LEnKF}, ValueError, "its own loss"),
        ({"sampler": torch.optim.SGD([torch.ones(1)])}, TypeError, "sampler"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    changes = dict(changes)
    model, sampler = start(changes.pop("kind", tl.SGLD))
    arguments = {
        "sampler": sampler,
        "model": model,
        "loss": problems.FAMILY,
        "data": problems.data(),
    }
    with pytest.raises(error, match=message):
        tl.run_sampler(**{**arguments, "steps": 2, "progress": False, **changes})


@pytest.mark.parametrize(("size", "batch_size"), [(10, 3), (70_000, 10_000)])
def test_each_pass_takes_a_row_at_most_once_and_the_next_is_reshuffled(size, batch_size):
    count = size // batch_size
    passes = BatchOrder(size, batch_size, seed=0).rows(0, 3 * count).view(3, -1)
    assert all(len(each.unique()) == count * batch_size for each in passes)
    assert len(passes.unique(dim=0)) == 3
    assert torch.equal(BatchOrder(size, batch_size, 0).rows(count, count).flatten(), passes[1])
