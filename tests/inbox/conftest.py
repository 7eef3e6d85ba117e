import pytest

from tests.shop import write_csv


@pytest.fixture
def inbox(tmp_path):
    write_csv(tmp_path / "inbox" / "a.csv", 3)
    write_csv(tmp_path / "inbox" / "b.csv", 3)
    return tmp_path / "inbox"


@pytest.fixture
def results(tmp_path):
    return tmp_path / "results"
