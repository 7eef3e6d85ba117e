"""Print the processor time of predicting some texts with a model, and of encoding them all with its encoder.

    python -m benchmarks.encoder_speed MODEL ENCODER FILE

Both are timed after loading, which would otherwise outweigh a few thousand short texts.
"""

import json
import sys
import time
from collections.abc import Callable

import pyarrow.parquet as pq

from pipeline import Categoriser
from pipeline.encoder.source import load_encoder

WARM_UP_STRIDE = 20


def processor_seconds(work: Callable[[list[str]], object], texts: list[str]) -> float:
    """Time the work on the texts, apart from a few that start it up."""
    rest = [text for row, text in enumerate(texts) if row % WARM_UP_STRIDE]
    work(texts[::WARM_UP_STRIDE])
    start = time.process_time()
    work(rest)
    return time.process_time() - start


def main(model: str, encoder: str, file: str) -> None:
    """Time both."""
    texts = pq.read_table(file)["text"].to_pylist()
    times = {
        "predict_seconds": processor_seconds(Categoriser.load(model, workers=1).predict, texts),
        "encode_seconds": processor_seconds(load_encoder(encoder).encode, texts),
    }
    print(json.dumps(times))


if __name__ == "__main__":
    main(*sys.argv[1:])
