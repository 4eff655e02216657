import hashlib
import http.client
import io
import urllib.request
from unittest.mock import Mock

import pytest

from torch_lenkf.recipes.data.download import download

URL = "https://example.invalid/links.txt"
CONTENT = b"1 2 3\n"
DIGEST = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def urlopen(monkeypatch):
    mock = Mock(return_value=io.BytesIO(CONTENT))
    monkeypatch.setattr(urllib.request, "urlopen", mock)
    monkeypatch.delenv("TORCH_LENKF_OFFLINE", raising=False)
    return mock


def test_the_expected_file_is_written(tmp_path, urlopen):
    download(URL, tmp_path / "new" / "links.txt", DIGEST)
    assert [file.read_bytes() for file in (tmp_path / "new").iterdir()] == [CONTENT]
    assert urlopen.call_args.kwargs["timeout"] > 0


def test_offline_no_request_is_made(tmp_path, urlopen, monkeypatch):
    monkeypatch.setenv("TORCH_LENKF_OFFLINE", "1")
    with pytest.raises(OSError, match="TORCH_LENKF_OFFLINE"):
        download(URL, tmp_path / "links.txt", DIGEST)
    urlopen.assert_not_called()


@pytest.mark.parametrize(
    "outcome",
    [io.BytesIO(b"<html>Sign in</html>"), http.client.IncompleteRead(b"1"), TimeoutError()],
)
def test_a_failed_transfer_leaves_nothing(tmp_path, urlopen, outcome):
    urlopen.side_effect = [outcome]
    with pytest.raises(OSError):
        download(URL, tmp_path / "links.txt", DIGEST)
    assert not list(tmp_path.iterdir())
