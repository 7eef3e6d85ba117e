"""The peers that give one label a row."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.peers.features import Features, Lines, is_chinese

Paths = list[tuple[str, ...]]


def linear_svc(X: Any, y: np.ndarray, paths: Paths, cores: int, scratch: Path) -> Callable[[Any], Any]:
    """One against the rest, by the dual solver, which is the quicker on sparse text. liblinear has no threads."""
    from sklearn.svm import LinearSVC

    model = LinearSVC(dual=True, random_state=0).fit(X, y)
    model.coef_ = np.asfortranarray(model.coef_)  # or else every batch pays for transposing it
    return model.predict


def hiclass(X: Any, y: np.ndarray, paths: Paths, cores: int, scratch: Path) -> Callable[[Any], Any]:
    """A LinearSVC at each parent. An empty name pads the short paths; a last step gives inner labels a leaf."""
    from hiclass import LocalClassifierPerParentNode
    from joblib import parallel_config
    from sklearn.svm import LinearSVC

    inner = {path[:end] for path in paths for end in range(len(path))}
    ended = [(*path, "(here)") if path in inner else path for path in paths]
    depth = max(map(len, ended))
    steps = np.array([[*path, *[""] * (depth - len(path))] for path in ended])
    number = {path: label for label, path in enumerate(ended)}
    with parallel_config("threading"):  # its default of processes copies all the data for each parent
        model = LocalClassifierPerParentNode(LinearSVC(dual=True, random_state=0), n_jobs=cores).fit(X, steps[y])
    return lambda X: [number[tuple(filter(None, row))] for row in model.predict(X).reshape(X.shape[0], -1)]


def omikuji(X: Any, y: np.ndarray, paths: Paths, cores: int, scratch: Path) -> Callable[[Any], Any]:
    """Its default forest. It trains from a file and predicts a row at a time."""
    from omikuji import Model
    from sklearn.datasets import dump_svmlight_file

    with (scratch / "train.txt").open("wb") as file:
        file.write(f"{X.shape[0]} {X.shape[1]} {len(paths)}\n".encode())
        dump_svmlight_file(X, y, file)
    model = Model.train_on_data(str(scratch / "train.txt"), n_threads=cores)

    def answer(X: Any, row: int) -> int:
        span = slice(X.indptr[row], X.indptr[row + 1])
        return model.predict(zip(X.indices[span].tolist(), X.data[span].tolist(), strict=True), top_k=1)[0][0]

    return lambda X: list(ThreadPoolExecutor(cores).map(partial(answer, X), range(X.shape[0])))


def pecos(X: Any, y: np.ndarray, paths: Paths, cores: int, scratch: Path) -> Callable[[Any], Any]:
    """XR-Linear's best label."""
    from scipy.sparse import csr_matrix

    Y = csr_matrix((np.ones(len(y), np.float32), y, np.arange(len(y) + 1)), shape=(len(y), len(paths)))
    model = xr_linear(X, Y, cores, scratch)
    return lambda X: np.asarray(model.predict(X, only_topk=1, threads=cores).argmax(axis=1)).ravel()


def xr_linear(X: Any, Y: Any, cores: int, scratch: Path) -> Any:
    """Train on PECOS's own clustering of the labels, and load the model again in the form that predicts quickly."""
    from pecos.xmc import Indexer, LabelEmbeddingFactory
    from pecos.xmc.xlinear.model import XLinearModel

    labels = LabelEmbeddingFactory.create(Y, X, method="pifa", threads=cores)
    clusters = Indexer.gen(labels, indexer_type="hierarchicalkmeans", threads=cores)
    folder = mkdtemp(dir=scratch)
    XLinearModel.train(X, Y, C=clusters, threads=cores).save(folder)
    return XLinearModel.load(folder, is_predict_only=True)


def fasttext(lines: list[str], y: np.ndarray, paths: Paths, cores: int, scratch: Path) -> Callable[[Any], Any]:
    """Its tutorial's best settings, on shuffled lines, with twice the epochs on a small corpus."""
    from fasttext import train_supervised

    with (scratch / "train.txt").open("w", encoding="utf-8") as file:
        file.writelines(f"__label__{y[row]} {lines[row]}\n" for row in np.random.default_rng(0).permutation(len(y)))
    epochs = 50 if len(y) < 20_000 else 25
    model = train_supervised(str(scratch / "train.txt"), epoch=epochs, lr=1, wordNgrams=2, thread=cores, verbose=0)
    return lambda lines: [int(best[0].removeprefix("__label__")) for best in model.predict(lines)[0]]


LEARNERS: dict[str, tuple[Any, str, Any]] = {
    "words": (Features, "words", linear_svc),
    "rich": (Features, "rich", linear_svc),
    "chars": (Features, "chars", linear_svc),
    "hiclass": (Features, "words", hiclass),
    "fasttext": (Lines, "words", fasttext),
    "omikuji": (Features, "rich", omikuji),
    "pecos": (Features, "rich", pecos),
}


def fit(peer: str, corpus: Path, cores: int, scratch: Path) -> tuple[Any, Any, Paths]:
    """Return what turns texts into features, what turns those into label numbers, and the labels."""
    table = pq.read_table(corpus / "train.parquet")
    texts, given = table["text"].to_pylist(), list(map(tuple, table["path"].to_pylist()))
    paths = sorted(set(given))
    number = {path: label for label, path in enumerate(paths)}
    extractor, kind, learn = LEARNERS[peer]
    features = extractor(kind, is_chinese(texts), cores)
    y = np.array([number[path] for path in given])
    return features, learn(features(texts, fit=True), y, paths, cores, scratch), paths


def predict(model: tuple[Any, Any, Paths], source: Path, target: Path) -> None:
    """Write each row's id and path."""
    features, answer, paths = model
    labels = pa.array(paths, pa.list_(pa.string()))
    with pq.ParquetWriter(target, pa.schema({"id": pa.string(), "path": labels.type})) as writer:
        for batch in pq.ParquetFile(source).iter_batches(50_000, columns=["id", "text"]):
            answers = labels.take(np.asarray(answer(features(batch["text"].to_pylist()))))
            writer.write_table(pa.table({"id": batch["id"].cast(pa.string()), "path": answers}))
