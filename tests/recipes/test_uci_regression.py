import pytest
import torch

from torch_lenkf.recipes.data import uci


def write_set(data_dir, table, test_rows="0\n2\n"):
    folder = data_dir / "uci" / "energy"
    folder.mkdir(parents=True)
    (folder / "data.txt").write_bytes(table.encode("utf-8-sig"))
    (folder / "index_test_0.txt").write_text(test_rows)


def test_the_standard_splits_hold_out_a_tenth(data_dir):
    for name, (rows, inputs) in uci.SHAPES.items():
        train, test = uci.load(data_dir, name, uci.SPLITS).split(19)
        assert train.shape == (rows - round(rows / 10), inputs + 1)
        assert len(test) == round(rows / 10)


def test_a_file_saved_on_windows_reads_the_same(tmp_path):
    write_set(tmp_path, "1 2\r\n3\t4 \r\n\r\n5 6\r\n7 8\r\n")
    train, test = uci.load(tmp_path, "energy", 1).split(0)
    assert torch.equal(train, torch.tensor([[3.0, 4], [7, 8]]))
    assert torch.equal(test, torch.tensor([[1.0, 2], [5, 6]]))


@pytest.mark.parametrize(
    ("table", "test_rows", "message"),
    [
        ("1 2\n3\n", "0", "table of numbers"),
        ("a b\n1 2\n", "0", "table of numbers"),
        ("1 nan\n", "0", "not finite"),
        ("1 2\n3 4\n5 6\n", "3", "from 0 to 2"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, table, test_rows, message):
    write_set(tmp_path, table, test_rows)
    with pytest.raises(ValueError, match=message):
        uci.load(tmp_path, "energy", 1)


def test_scores_are_in_the_targets_units(run_experiment):
    """The stand-in has noise of sd 0.3, which allows a log-likelihood of -0.21."""
    scores = run_experiment("uci_regression").results["energy"]
    assert 0.22 < scores["rmse"] < 0.6
    assert -1.5 < scores["log_likelihood"] < 0.1
