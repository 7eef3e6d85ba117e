"""Find a pretrained encoder, on the Hugging Face Hub or in a folder, and read it.

Only JSON, safetensors and ONNX files are read. None of them holds code.
"""

import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.encoder.sentence_encoder import LIBRARIES, EncoderSettings, SentenceEncoder, check_installed
from pipeline.errors import InputError, ModelError
from pipeline.stage1_tokenise.rules import current_rules

ENGLISH = "sentence-transformers/all-MiniLM-L6-v2"
MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
MAX_FOREIGN_SHARE = 0.005  # of the letters of English text lie outside ASCII; German, French and Spanish have more
N_TEXTS_SAMPLED = 1000

ALL_LIBRARIES = (*LIBRARIES, "huggingface_hub", "ml_dtypes", "safetensors")
WEIGHTS = "model.safetensors"
SENTENCE_FILES = ("modules.json", "sentence_bert_config.json")  # a cache that has these has the settings
EXPORTS = ("onnx/model.onnx", "model.onnx")
BUILT_TYPES = ("bert", "roberta", "xlm-roberta")  # the architectures whose graph can be built from the weights
MODULES = ("Transformer", "Pooling", "Normalize")  # the steps of sentence-transformers that can be run
POOLING_FLAGS = {"cls_token": "cls", "mean_tokens": "mean", "max_tokens": "max", "weightedmean_tokens": "weightedmean"}
DEFAULT_MAX_TOKENS = 512
WIDTH_KEYS = ("hidden_size", "dim", "d_model", "n_embd")  # what architectures call the length of a token's vector

# 8-bit layers are used only if they move the vectors of these texts little, compared with the spread between them.
MAX_ROUNDING_ERROR = 0.3
TRIAL_TEXTS = (
    *("will it rain tomorrow", "Stainless steel kettle, 1.7 litres", "I was charged twice for one order."),
    *("set an alarm for seven", "The committee shall publish its accounts every year.", "senior software engineer"),
    *("Shares fell after the bank cut its forecast", "a trial of two treatments for asthma in children"),
)


def check_available(name: str) -> None:
    """Raise InputError, before any long work, if the extra is missing or the encoder cannot be had or run.

    For ``auto``, whose choice waits for the language, the settings of either model will do.
    """
    if name != "auto":
        load_encoder(name)
        return
    check_installed(ALL_LIBRARIES)
    try:
        _settings(_Files(ENGLISH))
    except InputError:
        _settings(_Files(MULTILINGUAL))


def encoder_name(name: str, language: str, texts: Sequence[str]) -> str:
    """Replace ``auto`` by a name. Stage 1 calls any language English that is not Chinese, so look at the texts too."""
    if name != "auto":
        return name
    step = len(texts) // N_TEXTS_SAMPLED + 1
    letters = [letter for row in range(0, len(texts), step) for letter in texts[row][:200] if letter.isalpha()]
    n_foreign = sum(not letter.isascii() for letter in letters)
    return ENGLISH if language == "en" and n_foreign <= MAX_FOREIGN_SHARE * len(letters) else MULTILINGUAL


def load_encoder(name: str) -> SentenceEncoder:
    """Return the encoder with this Hugging Face name, or in this folder."""
    check_installed(ALL_LIBRARIES)
    remedy = "choose another, or use --encoder auto"
    try:
        return _loaded(_Files(name))
    except InputError:
        raise
    except ModelError as error:
        raise InputError(f"{error}; {remedy}") from error
    except (ValueError, OSError) as error:
        raise InputError(f"the encoder {name} cannot be run: {error}; {remedy}") from error
    except (LookupError, TypeError, AttributeError) as error:
        raise InputError(f"the encoder {name} has settings that cannot be read ({error!r}); {remedy}") from error


class _Files:
    """An encoder's files. Those on the Hub all come from one commit, by way of its usual cache."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.folder = Path(name).expanduser().resolve() if Path(name).expanduser().is_dir() else None
        self.commit, self.on_hub = ("", []) if self.folder else _listing(name)

    def has(self, file: str) -> bool:
        return (self.folder / file).is_file() if self.folder else file in self.on_hub

    def path(self, file: str) -> Path:
        from huggingface_hub import hf_hub_download

        if not self.has(file):
            raise ValueError(f"it has no {file}")
        if self.folder:
            return self.folder / file
        with _asking_hub(self.name):
            return Path(hf_hub_download(self.name, file, revision=self.commit))

    def json(self, file: str, default: Any = None) -> Any:
        """Return a JSON file's content, or the default, if there is one, in place of a missing file."""
        if default is not None and not self.has(file):
            return default
        try:
            return json.loads(self.path(file).read_bytes())
        except json.JSONDecodeError as error:
            raise ValueError(f"its {file} is not JSON") from error


def _listing(name: str) -> tuple[str, list[str]]:
    """Return the newest commit on the Hub and its files. If the Hub is out of reach, the last answer serves.

    The cache alone would not tell which files exist: transformers fills it too, and fetches no pooling settings.
    """
    from huggingface_hub import cached_assets_path, model_info, try_to_load_from_cache

    try:
        with _asking_hub(name):
            info = model_info(name, timeout=30)
    except InputError:
        with suppress(OSError, ValueError):
            commit, files = json.loads((cached_assets_path("hierle", name) / "files.json").read_bytes())
            if try_to_load_from_cache(name, "config.json", revision=commit):
                return commit, files
        with suppress(ValueError):  # the name is no model's
            if all(isinstance(try_to_load_from_cache(name, file), str) for file in SENTENCE_FILES):
                folder = Path(str(try_to_load_from_cache(name, SENTENCE_FILES[0]))).parent
                return folder.name, [file.relative_to(folder).as_posix() for file in folder.rglob("*")]
        raise
    listing = info.sha or "main", [file.rfilename for file in info.siblings or []]
    with suppress(OSError):  # the cache may be read-only
        (cached_assets_path("hierle", name) / "files.json").write_text(json.dumps(listing))
    return listing


@contextmanager
def _asking_hub(name: str) -> Iterator[None]:
    """Make a failure one line, and keep the Hub's notes on retries off the terminal."""
    from huggingface_hub.errors import HFValidationError

    logger = logging.getLogger("huggingface_hub")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    except HFValidationError as error:
        raise InputError(f"the encoder {name} is neither a folder nor a Hugging Face name") from error
    except Exception as error:  # the errors of the Hub's HTTP library differ between its versions
        if getattr(getattr(error, "response", None), "status_code", None) in (401, 403, 404):
            message = "is neither a folder nor open to you on Hugging Face: check the name"
        else:
            message = (
                f"could not be downloaded ({getattr(error, 'strerror', None) or type(error).__name__}): "
                "connect to huggingface.co, or copy the model's files here and pass their folder as --encoder"
            )
        raise InputError(f"the encoder {name} {message}") from error
    finally:
        logger.setLevel(level)


def _loaded(files: _Files) -> SentenceEncoder:
    """Prefer weights from which a quantised graph can be built to a published graph, which is larger and slower."""
    settings, config = _settings(files), files.json("config.json")
    tokenizer = np.fromfile(files.path("tokenizer.json"), np.uint8)  # before any large download
    can_build = (
        config.get("model_type") in BUILT_TYPES
        and config.get("hidden_act", "gelu") == "gelu"
        and config.get("position_embedding_type", "absolute") == "absolute"
        and not config.get("is_decoder")
        and not config.get("auto_map")  # the model's own code would differ from the standard architecture
    )

    def tried(graph: bytes) -> tuple[SentenceEncoder, np.ndarray]:
        encoder = SentenceEncoder(settings, np.frombuffer(graph, np.uint8), tokenizer)
        return encoder, encoder.encode(TRIAL_TEXTS)

    if can_build and files.has(WEIGHTS):
        (exact, vectors), (small, rounded) = (tried(_built_graph(files, in_8_bits)) for in_8_bits in (False, True))
        spread = np.linalg.norm(vectors - vectors.mean(axis=0))
        return small if np.linalg.norm(rounded - vectors) <= MAX_ROUNDING_ERROR * spread else exact
    for export in filter(files.has, EXPORTS):
        encoder, vectors = tried(files.path(export).read_bytes())
        width = next((config[key] for key in WIDTH_KEYS if key in config), vectors.shape[1])
        if vectors.shape[1] != width:
            raise ValueError(f"its graph gives {vectors.shape[1]} numbers a token, and not a vector of {width}")
        return encoder
    if can_build:
        raise ValueError(f"it has neither {WEIGHTS} nor {EXPORTS[0]}, and other weight files can hold code")
    raise ValueError(
        f"its architecture ({config.get('model_type')!r}) is not a standard BERT or RoBERTa, and it has no {EXPORTS[0]}"
    )


def _settings(files: _Files) -> EncoderSettings:
    """Read the settings as sentence-transformers does. A model without them is mean-pooled."""
    modules = {module["type"].rpartition(".")[2]: module["path"] for module in files.json("modules.json", [])}
    if unknown := [module for module in modules if module not in MODULES]:
        raise ValueError(f"it has a {unknown[0]!r} module")
    pooling = files.json(f"{modules['Pooling']}/config.json") if "Pooling" in modules else {"pooling_mode": "mean"}
    sentence = files.json("sentence_bert_config.json", {})
    config = files.json("config.json")
    limits = [
        sentence.get("max_seq_length") or files.json("tokenizer_config.json", {}).get("model_max_length"),
        config.get("max_position_embeddings", DEFAULT_MAX_TOKENS) - _first_position(config),
    ]
    prompting = files.json("config_sentence_transformers.json", {})
    return EncoderSettings(
        name=files.folder.name if files.folder else files.name,  # a model holds no path of this machine
        max_tokens=int(min(filter(None, limits))),
        pooling=_pooling_mode(pooling),
        normalise="Normalize" in modules,
        lower_case=bool(sentence.get("do_lower_case")),
        prompt=(prompting.get("prompts") or {}).get(prompting.get("default_prompt_name")) or "",
        pool_prompt=bool(pooling.get("include_prompt", True)),
        rules=current_rules().to_json(),
    )


def _pooling_mode(pooling: dict[str, Any]) -> str:
    """Older files have a flag for each mode, and newer ones name it."""
    flags = [key.removeprefix("pooling_mode_") for key, on in pooling.items() if key.startswith("pooling_mode_") and on]
    modes = pooling.get("pooling_mode") or flags
    modes = [modes] if isinstance(modes, str) else modes
    if len(modes) != 1:
        raise ValueError(f"it asks for {len(modes)} kinds of pooling at once")
    return POOLING_FLAGS.get(modes[0], modes[0])


def _first_position(config: dict[str, Any]) -> int:
    """RoBERTa and MPNet number their positions from after the padding token's id."""
    is_offset = config.get("model_type") in ("roberta", "xlm-roberta", "camembert", "mpnet")
    return config.get("pad_token_id", 1) + 1 if is_offset else 0


def _built_graph(files: _Files, in_8_bits: bool) -> bytes:
    import ml_dtypes  # noqa: F401 (it gives NumPy the type bfloat16)
    from safetensors import SafetensorError, safe_open

    from pipeline.encoder.graph import build_graph

    config = files.json("config.json")
    try:
        with safe_open(files.path(WEIGHTS), "np") as weights:
            stored_names = {_plain_name(stored): stored for stored in weights.keys()}  # noqa: SIM118

            def read_weight(name: str) -> np.ndarray:
                if name not in stored_names:
                    raise ValueError(f"its {WEIGHTS} lacks {name}")
                return weights.get_tensor(stored_names[name]).astype(np.float32, copy=False)

            return build_graph(config, read_weight, _first_position(config), in_8_bits)
    except SafetensorError as error:
        raise ValueError(f"its {WEIGHTS} is damaged ({error})") from error


def _plain_name(stored: str) -> str:
    """A model with a task's head prefixes its encoder's weights, and early ones name the normalisation's in Greek."""
    return stored.removeprefix("bert.").removeprefix("roberta.").replace(".gamma", ".weight").replace(".beta", ".bias")
