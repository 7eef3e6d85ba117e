import json

import pyarrow as pa

from pipeline.runtime.arrow import as_strings


def test_bytes_inside_a_nested_value_are_read_as_text():
    (written,) = as_strings(pa.array([[[b"Food", "茶".encode()]]])).to_pylist()
    assert json.loads(written) == [["Food", "茶"]]
