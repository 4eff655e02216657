import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from tests.filters.linear_gaussian import DATA, NAN, assert_close_to, exact_estimates, linear_model
from torch_lenkf import SamplerWarning
from torch_lenkf.filters import LETKF, EnKF, GaspariCohn, StateSpaceModel, Wendland
from torch_lenkf.filters._linear_algebra import linearisation, localisation, sparse

SIZE, SEEN = 12, [0, 3, 4, 9]
TAPER = GaspariCohn(3, period=SIZE)


def field(**changes):
    mean = torch.zeros(SIZE, dtype=torch.float64)
    model = StateSpaceModel(None, initial_mean=mean, process_noise=0.0, observation_noise=0.5)
    return model.replace(**changes)


def analysed(model, start, values, **options):
    return LETKF(model, start, taper=TAPER, rotate=False, **options).step(values).draws


def test_approaches_the_kalman_filter():
    estimates = LETKF(linear_model(), 20_000, taper=Wendland(1e4), seed=0).run(DATA)
    assert_close_to(estimates, exact_estimates(linear_model()), 20_000 / 8)


@pytest.mark.parametrize("correlated", [False, True])
def test_each_component_has_the_square_root_update_under_its_own_noise(correlated, monkeypatch):
    monkeypatch.setattr(localisation, "_GATHER_LIMIT", 100)
    start, values = torch.randn(6, SIZE).double(), torch.randn(4).double()
    noise = torch.tensor([0.2, 0.5, 1.0, 2.0]).double().diag() + 0.3 * correlated
    model = field(operator=SEEN, observation_noise=noise if correlated else noise.diag())
    local = analysed(model, start, values)
    for component, weights in enumerate(TAPER.matrix(SIZE, start)[:, SEEN]):
        widened = noise + (noise.diag() * (1 / weights.clamp(min=1e-14) - 1)).diag()
        whole = EnKF(model.replace(observation_noise=widened), start, square_root=True)
        assert_close(local[:, component], whole.step(values).draws[:, component])


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("positions", [None, SEEN])
def test_black_box_is_located_by_probing_or_by_its_positions(positions, large, monkeypatch):
    if large:
        monkeypatch.setattr(linearisation, "DENSE_LIMIT", 4)
        monkeypatch.setattr(linearisation, "_PROBE_LIMIT", 5 * SIZE)
    start, values = torch.randn(6, SIZE).double(), torch.tensor([0.5, NAN, -1.0, 2.0]).double()
    black_box = field(operator=lambda x: torch.from_numpy(2 * np.take(x.numpy(), SEEN, -1)))
    expected = analysed(field(operator=SEEN, observation_noise=0.125), start, values / 2)
    assert_close(analysed(black_box, start, values, observation_positions=positions), expected)


def test_components_beyond_the_radius_stay_as_they_are():
    start = torch.randn(6, SIZE).double()
    between = field(operator=lambda x: x[..., [11, 0]].mean(-1, keepdim=True))
    moved = analysed(between, start, [3.0], observation_positions=[11.5]) - start
    assert (moved.abs().amax(0) > 1e-12).nonzero().flatten().tolist() == [0, 1, 2, 9, 10, 11]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"taper": None}, "needs a taper"),
        ({"observation_positions": [0, 1]}, "there are 2 observation_positions"),
        ({"observation_positions": [[0, 1]]}, "observation_positions have 2 dimensions"),
        ({"observation_positions": [NAN]}, "observation_positions must be finite"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LETKF(field(), **{"taper": TAPER} | options).step(torch.zeros(SIZE))


def test_position_that_reaches_no_component_is_refused():
    with pytest.raises(ValueError, match="1 of 2 observation_positions, first number 1, have no"):
        LETKF(field(operator=[0, 3]), taper=GaspariCohn(3), observation_positions=[0, 3000])


@pytest.mark.parametrize("form", ["indices", "matrix", "sparse"])
def test_positions_that_contradict_the_operator(form, monkeypatch):
    def step(index):
        rows = np.eye(SIZE)[index]
        forms = {"indices": index, "matrix": rows, "sparse": scipy.sparse.csr_array(rows)}
        letkf.step(torch.zeros(4), operator=forms[form])

    monkeypatch.setattr(sparse, "_DENSE_ELEMENTS", 0)
    letkf = LETKF(field(), taper=TAPER, observation_positions=SEEN, seed=0)
    step(SEEN)
    with pytest.raises(ValueError, match="stage 2: observation 1 is placed beyond"):
        step([0, 7, 4, 9])
    with pytest.warns(SamplerWarning, match="observation 2 is placed so far"):
        step([0, 3, 6, 9])


@pytest.mark.filterwarnings("error")
def test_positions_between_the_components_pass():
    unit = np.eye(SIZE)
    rows = np.stack([unit[0], unit[6] - unit[2], unit.mean(0), 0 * unit[0]])
    start = torch.randn(6, SIZE).double()
    members = analysed(
        field(operator=rows), start, [1.0] * 4, observation_positions=[11.5, 4, 7, 2]
    )
    assert (members != start).all()
