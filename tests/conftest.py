from pathlib import Path

import pytest

from tests.shop import write_csv


@pytest.fixture(scope="session")
def shared():
    """The folder of real corpora beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "corpora").is_dir():
        pytest.skip("the real corpora are not in ../shared")
    return folder


@pytest.fixture
def inbox(tmp_path):
    write_csv(tmp_path / "inbox" / "a.csv", 3)
    write_csv(tmp_path / "inbox" / "b.csv", 3)
    return tmp_path / "inbox"


@pytest.fixture
def results(tmp_path):
    return tmp_path / "results"
