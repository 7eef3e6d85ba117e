import gzip

import pytest

from pipeline.errors import InputError
from pipeline.reading.corpus import open_corpus
from pipeline.reading.files import find_files
from pipeline.reading.options import ReadOptions
from pipeline.reading.scan import open_parts


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file below the test's folder, packed if its name ends in .gz."""

    def write(name, content, encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        data = content if isinstance(content, bytes) else content.encode(encoding)
        path.write_bytes(gzip.compress(data, 1) if path.suffix == ".gz" else data)
        return path

    return write


@pytest.fixture
def batches():
    def batches(path, training=True, **options):
        chosen = ReadOptions(**options)
        parts = open_corpus(path, chosen).train if training else open_parts(find_files([path]), chosen)
        return [batch for part in parts for batch in part.batches()]

    return batches


@pytest.fixture
def read(batches):
    """Read a file as (id, text, path) rows."""

    def read(path, training=True, **options):
        return [
            row
            for batch in batches(path, training, **options)
            for row in zip(batch.ids.to_pylist(), batch.texts.to_pylist(), batch.paths.to_pylist(), strict=True)
        ]

    return read


@pytest.fixture
def refusal(read):
    """Return the one line with which a file is refused, having checked that it names the file."""

    def refusal(path, training=True, **options):
        with pytest.raises(InputError) as caught:
            read(path, training, **options)
        message = str(caught.value)
        assert path.name in message
        assert "\n" not in message
        return message

    return refusal
