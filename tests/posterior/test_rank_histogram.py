import pytest
import torch

import torch_lenkf as tl


def heights(*arguments, **options):
    figure = tl.plots.rank_histogram(*arguments, **options)
    return torch.tensor([bar.get_height() for bar in figure.axes[0].patches])


def test_ranks_are_counted_with_ties_shared_and_gaps_left_out():
    members = torch.tensor([0.0, 0.0, 1.0]).unsqueeze(1).expand(3, 4)
    shares = heights(members, [0.0, 0.5, 7.0, float("nan")]) / 4
    assert shares.tolist() == pytest.approx([1 / 9, 1 / 9, 4 / 9, 3 / 9])


def test_calibrated_draws_are_flat_in_uneven_bins_and_narrow_ones_are_not():
    draws, truth = torch.randn(3, 10, 20_000), torch.randn(20_000)
    assert (heights(draws, truth) - 1).abs().max() < 5 * (31 / 20_000) ** 0.5
    narrow = heights(draws / 2, truth, bins=5)
    assert min(narrow[0], narrow[-1]) > 2 * narrow[2]


def test_an_estimate_is_ranked_along_its_draws():
    draws, truth = torch.randn(6, 5, 1), torch.randn(6)
    estimate = tl.filters.Estimate.from_draws(draws)
    assert torch.equal(heights(estimate, truth), heights(draws.squeeze(-1).T, truth))
    with pytest.raises(ValueError, match="keep_draws=True"):
        heights(tl.filters.Estimate(estimate.mean, estimate.variance), truth)
    with pytest.raises(ValueError, match="the members come first"):
        heights(draws.squeeze(-1), truth)
