"""The peers, from text to predictions on one thread, each used as its own manual suggests.

    python peers.py pecos CORPUS OUT
    python peers.py fasttext-fit CORPUS MODEL
    python peers.py fasttext-predict MODEL INPUT OUTPUT

PECOS runs in an environment of its own, so nothing here imports hierle.
"""

import re
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

HAN = re.compile("[\u4e00-\u9fff]")
WORD = re.compile(r"\w+")
N_RANKED = 10
PATH = pa.list_(pa.string())


class Features:
    """Sublinear TF-IDF of words, and of the word pairs or Chinese character n-grams that two documents share."""

    def __init__(self, texts: list[str]) -> None:
        from sklearn.feature_extraction.text import TfidfVectorizer

        tfidf = partial(TfidfVectorizer, sublinear_tf=True, dtype=np.float32)
        start = "".join(text[:200] for text in texts[:1000])
        if 5 * len(HAN.findall(start)) > len(start):
            import jieba

            self.blocks = [
                tfidf(analyzer=lambda text: list(filter(WORD.search, jieba.cut(text.lower())))),
                tfidf(analyzer="char", ngram_range=(1, 2), min_df=2),
            ]
        else:
            words = partial(tfidf, token_pattern=WORD.pattern)
            self.blocks = [words(), words(ngram_range=(2, 2), min_df=2)]

    def __call__(self, texts: list[str], fit: bool = False) -> Any:
        from scipy.sparse import hstack
        from sklearn.preprocessing import normalize

        blocks = [block.fit_transform(texts) if fit else block.transform(texts) for block in self.blocks]
        X = normalize(hstack(blocks, format="csr"))
        X.sort_indices()
        return X


def pecos(corpus: Path, out: Path) -> None:
    """Fit XR-Linear once, and write each test row's best paths with their scores."""
    from pecos.xmc import Indexer, LabelEmbeddingFactory
    from pecos.xmc.xlinear.model import XLinearModel
    from sklearn.preprocessing import MultiLabelBinarizer

    train, test = (pq.read_table(corpus / f"{split}.parquet") for split in ("train", "test"))
    several = "paths" in train.column_names
    labels = train["paths"].to_pylist() if several else zip(train["path"].to_pylist())
    binariser = MultiLabelBinarizer(sparse_output=True)
    Y = binariser.fit_transform(map(tuple, paths) for paths in labels).astype(np.float32)
    Y.sort_indices()
    texts = train["text"].to_pylist()
    features = Features(texts)
    X = features(texts, fit=True)

    embedding = LabelEmbeddingFactory.create(Y, X, method="pifa", threads=1)
    clusters = Indexer.gen(embedding, indexer_type="hierarchicalkmeans", threads=1)
    XLinearModel.train(X, Y, C=clusters, threads=1).save(str(out / "model"))
    model = XLinearModel.load(str(out / "model"), is_predict_only=True)  # the form that predicts quickly
    scores = model.predict(features(test["text"].to_pylist()), only_topk=N_RANKED if several else 1, threads=1)

    order = np.lexsort((-scores.data, np.repeat(np.arange(len(test)), np.diff(scores.indptr))))
    paths = pa.array(list(binariser.classes_), PATH).take(scores.indices[order])
    ranked = pa.StructArray.from_arrays([paths, pa.array(scores.data[order])], ["path", "confidence"])
    answers = {"id": test["id"], "alternatives": pa.ListArray.from_arrays(scores.indptr.astype(np.int32), ranked)}
    pq.write_table(pa.table(answers), out / "predictions.parquet")


def _lines(texts: pa.Array) -> list[str]:
    return [" ".join(WORD.findall(text.lower())) for text in texts.to_pylist()]


def fasttext_fit(corpus: Path, model: Path) -> None:
    """Fit with word pairs. The model is only timed, which the number of epochs does not change."""
    from fasttext import train_supervised

    train = pq.read_table(corpus / "train.parquet")
    numbers: dict[tuple[str, ...], int] = {}
    labels = [numbers.setdefault(tuple(path), len(numbers)) for path in train["path"].to_pylist()]
    lines = (f"__label__{label} {line}\n" for label, line in zip(labels, _lines(train["text"]), strict=True))
    source = model.with_suffix(".txt")
    source.write_text("".join(lines), encoding="utf-8")
    train_supervised(str(source), epoch=3, lr=1, wordNgrams=2, thread=1, verbose=0).save_model(str(model))


def fasttext_predict(model: Path, source: Path, target: Path) -> None:
    """Write each row's id and best label."""
    from fasttext import load_model

    loaded = load_model(str(model))
    with pq.ParquetWriter(target, pa.schema({"id": pa.string(), "label": pa.string()})) as writer:
        for batch in pq.ParquetFile(source).iter_batches(50_000, columns=["id", "text"]):
            labels = [best[0] for best in loaded.predict(_lines(batch["text"]))[0]]
            writer.write_table(pa.table({"id": batch["id"], "label": labels}))


if __name__ == "__main__":
    steps: dict[str, Any] = {"pecos": pecos, "fasttext-fit": fasttext_fit, "fasttext-predict": fasttext_predict}
    steps[sys.argv[1]](*map(Path, sys.argv[2:]))
