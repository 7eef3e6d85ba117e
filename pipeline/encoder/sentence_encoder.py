"""A pretrained encoder, ready to run: texts in, one vector each out."""

import json
import os
import re
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from pipeline.errors import InputError, ModelError
from pipeline.stage1_tokenise import mask
from pipeline.stage1_tokenise.characters import as_text, as_written
from pipeline.stage1_tokenise.rules import Rules

LIBRARIES = ("onnx", "onnxruntime", "tokenizers")  # that run an encoder
MAX_CACHED = 100_000  # vectors: about 120 MB
MAX_CHARACTERS_PER_TOKEN = 20  # a very long text is cut before it is tokenised
_KANA = re.compile("[\u3041-\u30fa]")

# From the tokens' vectors (n_tokens, width) to the text's, under the names that sentence-transformers uses.
POOLINGS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "cls": lambda tokens: tokens[0],
    "max": lambda tokens: tokens.max(axis=0),
    "mean": lambda tokens: tokens.mean(axis=0),
    "mean_sqrt_len_tokens": lambda tokens: tokens.sum(axis=0) / len(tokens) ** 0.5,
    "weightedmean": lambda tokens: np.average(tokens, axis=0, weights=np.arange(1, len(tokens) + 1)),
    "lasttoken": lambda tokens: tokens[-1],
}


def check_installed(libraries: Sequence[str] = LIBRARIES) -> None:
    """Raise InputError, with the remedy, unless the extra ``encoder`` is installed."""
    if missing := [library for library in libraries if find_spec(library) is None]:
        raise InputError(f"the encoder needs {missing[0]}, which is not installed: pip install 'hierle[encoder]'")


@dataclass(frozen=True)
class EncoderSettings:
    """How the encoder's publisher says that it is to be run."""

    name: str
    max_tokens: int
    pooling: str = "mean"
    normalise: bool = False
    lower_case: bool = False
    prompt: str = ""  # is put before every text
    pool_prompt: bool = True  # whether the prompt's tokens count in the pooling
    rules: dict[str, Any] | None = None  # stage 1's, as JSON; without them, texts are read as they come

    def __post_init__(self) -> None:
        if self.pooling not in POOLINGS:
            raise ValueError(f"its pooling {self.pooling!r} is unknown")
        if not isinstance(self.max_tokens, int) or self.max_tokens < 3:
            raise ValueError(f"its length of {self.max_tokens!r} tokens leaves no room for a text")


class SentenceEncoder:
    """An ONNX graph and its tokenizer, as bytes in uint8 arrays. They are started on first use, once in each process.

    Each text is run alone, because quantisation would make its vector depend on the rest of a batch.
    Recent vectors are cached, so a text that is validated, tested and then learnt from is encoded once.
    """

    def __init__(self, settings: EncoderSettings, graph: np.ndarray, tokenizer: np.ndarray) -> None:
        self.settings = settings
        self.graph = graph
        self.tokenizer = tokenizer
        self._lock = threading.Lock()
        self._session: _Session | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel to a cluster's worker without the session or the cache."""
        return SentenceEncoder, (self.settings, self.graph, self.tokenizer)

    def count_tokens(self, text: str) -> int:
        """Return how many tokens of a text the encoder reads."""
        return len(self._started().token_ids(text)) // np.dtype(np.int32).itemsize

    def encode(
        self, texts: Sequence[str], workers: int = 1, advance: Callable[[int], object] = lambda n_texts: None
    ) -> np.ndarray:
        """Return the vectors of one text or more, as float32 (n, width). ``advance`` is told of the progress."""
        session = self._started()
        tokenised = list(map(session.token_ids, texts))
        n_texts, vectors = Counter(tokenised), {}
        with ThreadPoolExecutor(workers) as pool:
            for ids, vector in zip(n_texts, pool.map(session.vector, n_texts), strict=True):
                vectors[ids] = vector
                advance(n_texts[ids])
        return np.array([vectors[ids] for ids in tokenised], np.float32)

    def _started(self) -> "_Session":
        with self._lock:
            if self._session is None:
                check_installed()
                self._session = _Session(self.settings, self.graph.tobytes(), self.tokenizer.tobytes())
            return self._session


class _Session:
    """The started tokenizer and graph. Threads may share them."""

    def __init__(self, settings: EncoderSettings, graph: bytes, tokenizer: bytes) -> None:
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # or ONNX Runtime reports to its maker from its import on
        import onnxruntime
        from tokenizers import Tokenizer

        from pipeline.encoder.graph import check_graph

        self.settings = settings
        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # the cores each take a text
        options.log_severity_level = 4  # failures are raised, and need not be printed too
        options.add_session_config_entry("session.load_model_format", "ONNX")  # the format that was checked
        with self._failing():
            self.rules = Rules.from_json(settings.rules) if settings.rules else None
            check_graph(graph)
        with self._failing("ONNX Runtime refuses its graph ({})"):
            self.runtime = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
        truncation = {"max_length": settings.max_tokens, "direction": "Right", "strategy": "LongestFirst", "stride": 0}
        with self._failing("its tokenizer.json cannot be read ({})"):
            described = json.loads(tokenizer) | {"padding": None, "truncation": truncation}
            read: Any = Tokenizer.from_str(json.dumps(described))
        self.tokenizer = read.compile() if hasattr(read, "compile") else read  # a step from version 1 on
        self.inputs = [value.name for value in self.runtime.get_inputs()]
        self.output = self.runtime.get_outputs()[0].name
        # The prompt's tokens include the one that opens a text, but not the one that closes it.
        skips_prompt = settings.prompt and not settings.pool_prompt and settings.pooling != "cls"
        self.n_unpooled = len(self.tokenizer.encode(settings.prompt).ids) - 1 if skips_prompt else 0
        self.vector = lru_cache(MAX_CACHED)(self._run)

    def token_ids(self, text: str) -> bytes:
        """Return a text's tokens, as the bytes of int32 ids. Case and accents are left to the encoder's own rules."""
        if self.rules:
            text = mask(as_text(as_written([text], self.rules)).replace("\0", ""))
            text = text if _KANA.search(text) else text.translate(self.rules.replacements)  # Japanese keeps its kanji
        text = self.settings.prompt + text.strip()[: self.settings.max_tokens * MAX_CHARACTERS_PER_TOKEN]
        encoding = self.tokenizer.encode(text.lower() if self.settings.lower_case else text)
        return np.array(encoding.ids, np.int32).tobytes()

    def _run(self, token_ids: bytes) -> np.ndarray:
        ids = np.frombuffer(token_ids, np.int32).astype(np.int64)[None]
        known = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
        with self._failing():
            if not known.keys() >= set(self.inputs):
                raise ValueError("its graph takes other inputs than token ids")
            (hidden,) = self.runtime.run([self.output], {name: known[name] for name in self.inputs})
            if hidden.shape[:-1] != ids.shape:
                raise ValueError("its graph gives no vector for each token")
        vector = POOLINGS[self.settings.pooling](hidden[0, min(self.n_unpooled, ids.size - 1) :])
        if self.settings.normalise:
            vector = vector / max(np.linalg.norm(vector), 1e-12)
        return vector.astype(np.float16)

    @contextmanager
    def _failing(self, cause: str = "{}") -> Iterator[None]:
        """Turn a failure into one line. Neither library's errors have a narrower base class than Exception."""
        try:
            yield
        except Exception as error:
            cause = cause.format(str(error).partition("\n")[0])
            raise ModelError(f"the encoder {self.settings.name} cannot be run: {cause}") from error
