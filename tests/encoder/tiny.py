"""A tiny BERT with random weights in a folder, and its forward pass written out in NumPy."""

import json

import numpy as np
import pytest
from scipy.special import erf, softmax

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "query", "ripe", "pears", "red", "kite", "nuts", "Pears"]
WIDTH, N_HEADS, N_LAYERS, N_POSITIONS = 32, 4, 2, 12
TOKENIZER = {
    "version": "1.0",
    "added_tokens": [],
    "pre_tokenizer": {"type": "Whitespace"},
    "post_processor": {"type": "BertProcessing", "cls": ["[CLS]", 2], "sep": ["[SEP]", 3]},
    "model": {"type": "WordLevel", "unk_token": "[UNK]", "vocab": {word: i for i, word in enumerate(WORDS)}},
}


def weights():
    random = np.random.default_rng(0)
    sizes = {"word": len(WORDS), "position": N_POSITIONS, "token_type": 2}
    found = {f"embeddings.{name}_embeddings.weight": random.normal(size=(n, WIDTH)) for name, n in sizes.items()}
    norms = ["embeddings.LayerNorm"]
    for layer in (f"encoder.layer.{number}" for number in range(N_LAYERS)):
        shapes = {f"attention.{name}": (WIDTH, WIDTH) for name in ("self.query", "self.key", "self.value")}
        shapes |= {"attention.output.dense": (WIDTH, WIDTH), "intermediate.dense": (64, WIDTH)}
        for name, shape in (shapes | {"output.dense": (WIDTH, 64)}).items():
            found[f"{layer}.{name}.weight"] = random.normal(0, 0.15, shape)
            found[f"{layer}.{name}.bias"] = random.normal(0, 0.1, shape[0])
        norms += [f"{layer}.attention.output.LayerNorm", f"{layer}.output.LayerNorm"]
    for name in norms:
        found[f"{name}.weight"] = random.normal(1, 0.1, WIDTH)
        found[f"{name}.bias"] = random.normal(0, 0.1, WIDTH)
    return {name: values.astype(np.float32) for name, values in found.items()}


def write(folder, files=None, prefix="", **config):
    """Write the model, with further JSON ``files`` and changes to its config."""
    save_file = pytest.importorskip("safetensors.numpy").save_file
    sizes = {"hidden_size": WIDTH, "num_attention_heads": N_HEADS, "num_hidden_layers": N_LAYERS}
    config = {"model_type": "bert", "max_position_embeddings": N_POSITIONS, **sizes, **config}
    for name, content in {"config.json": config, "tokenizer.json": TOKENIZER, **(files or {})}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(json.dumps(content))
    save_file({prefix + name: values for name, values in weights().items()}, folder / "model.safetensors")
    return str(folder)


def pooling(*modules, **flags):
    """The files in which sentence-transformers keeps its pooling, and any further modules."""
    steps = [{"type": f"sentence_transformers.models.{name}", "path": name} for name in ("Pooling", *modules)]
    return {"modules.json": steps, "Pooling/config.json": flags}


def token_vectors(text, first_position=0):
    """The definition, in floats."""
    w = weights()
    ids = [WORDS.index(word) for word in ["[CLS]", *text.split(), "[SEP]"]]

    def dense(x, name):
        return x @ w[f"{name}.weight"].T + w[f"{name}.bias"]

    def norm(x, name):
        return (x - x.mean(1, keepdims=True)) / x.std(1, keepdims=True) * w[f"{name}.weight"] + w[f"{name}.bias"]

    x = w["embeddings.word_embeddings.weight"][ids] + w["embeddings.token_type_embeddings.weight"][0]
    x = norm(x + w["embeddings.position_embeddings.weight"][first_position:][: len(ids)], "embeddings.LayerNorm")
    for layer in (f"encoder.layer.{number}" for number in range(N_LAYERS)):
        roles = [np.split(dense(x, f"{layer}.attention.self.{r}"), N_HEADS, axis=1) for r in ("query", "key", "value")]
        heads = [softmax(q @ k.T / q.shape[1] ** 0.5, axis=1) @ v for q, k, v in zip(*roles, strict=True)]
        x = norm(x + dense(np.hstack(heads), f"{layer}.attention.output.dense"), f"{layer}.attention.output.LayerNorm")
        wide = dense(x, f"{layer}.intermediate.dense")
        x = norm(x + dense(wide * (1 + erf(wide / 2**0.5)) / 2, f"{layer}.output.dense"), f"{layer}.output.LayerNorm")
    return x


def n_encoded(encoder):
    """How many times an encoder's graph has been run."""
    return encoder._started().vector.cache_info().misses
