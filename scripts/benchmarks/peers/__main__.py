"""Run one peer.

    python -m benchmarks.peers PEER --corpus DIR --out DIR [--multi-label]
    python -m benchmarks.peers PEER fit --corpus DIR --model FILE
    python -m benchmarks.peers PEER predict --model FILE --input FILE --output FILE
    python -m benchmarks.peers openpyxl read --input FILE

A model is a pickle, which only the benchmark that has just written it reads.
"""

import argparse
import pickle
from collections import deque
from pathlib import Path


def read_workbook(file: Path) -> None:
    """Pass over a workbook's rows once, in openpyxl's quickest mode."""
    from openpyxl import load_workbook

    deque(load_workbook(file, read_only=True).worksheets[0].iter_rows(values_only=True), maxlen=0)


def classify(options: argparse.Namespace) -> None:
    """Fit, predict, or do both."""
    from benchmarks.peers import one_label, several_labels

    if options.step == "fit":
        model = one_label.fit(options.peer, options.corpus, options.workers, options.model.parent)
        options.model.write_bytes(pickle.dumps(model))
    elif options.step == "predict":
        one_label.predict(pickle.loads(options.model.read_bytes()), options.input, options.out)
    else:
        options.out.mkdir(parents=True, exist_ok=True)
        if options.multi_label:
            several_labels.whole_run(options.peer, options.corpus, options.workers, options.out)
        else:
            model = one_label.fit(options.peer, options.corpus, options.workers, options.out)
            one_label.predict(model, options.corpus / "test.parquet", options.out / "predictions.parquet")


def main() -> None:
    """Read the command line, and run the peer."""
    parser = argparse.ArgumentParser()
    parser.add_argument("peer")
    parser.add_argument("step", nargs="?", choices=("fit", "predict", "read"))
    for flags in (["--corpus"], ["--model"], ["--input"], ["--out", "--output"]):
        parser.add_argument(*flags, type=Path)
    parser.add_argument("--multi-label", action="store_true")
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    if options.step == "read":
        read_workbook(options.input)
    else:
        classify(options)


if __name__ == "__main__":
    main()
