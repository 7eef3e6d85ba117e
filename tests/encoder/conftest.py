import pytest

from pipeline.encoder.source import ENGLISH, MULTILINGUAL, load_encoder
from pipeline.errors import InputError


def published(name):
    try:
        return load_encoder(name)
    except InputError as error:
        if "cannot be" in str(error):  # it was there, and we failed to run it
            raise
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def english():
    return published(ENGLISH)


@pytest.fixture(scope="session")
def multilingual():
    return published(MULTILINGUAL)


@pytest.fixture(scope="session")
def exported():
    """The English model again, as its published ONNX export."""
    return published("Xenova/all-MiniLM-L6-v2")
