import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from pipeline.encoder import sentence_encoder
from pipeline.encoder.source import ENGLISH, MULTILINGUAL, TRIAL_TEXTS, check_available, encoder_name, load_encoder
from pipeline.errors import InputError
from tests.encoder import tiny

TEXT = "ripe red pears"
MEAN = {"pooling_mode_mean_tokens": True}
PROMPT = {"config_sentence_transformers.json": {"prompts": {"q": "query "}, "default_prompt_name": "q"}}


@pytest.mark.parametrize(
    ("files", "read", "pool"),
    [
        (tiny.pooling(pooling_mode_cls_token=True, pooling_mode_mean_tokens=False), TEXT, lambda x: x[0]),
        (tiny.pooling(pooling_mode_max_tokens=True), TEXT, lambda x: x.max(axis=0)),
        (tiny.pooling(pooling_mode="lasttoken"), TEXT, lambda x: x[-1]),
        (tiny.pooling("Normalize", **MEAN), TEXT, lambda x: x.sum(axis=0) / np.linalg.norm(x.sum(axis=0))),
        ({"sentence_bert_config.json": {"max_seq_length": 4}}, "ripe red", lambda x: x.mean(axis=0)),
        ({"tokenizer_config.json": {"model_max_length": 3}}, "ripe", lambda x: x.mean(axis=0)),
        (PROMPT, f"query {TEXT}", lambda x: x.mean(axis=0)),
        (PROMPT | tiny.pooling(include_prompt=False, **MEAN), f"query {TEXT}", lambda x: x[2:].mean(axis=0)),
    ],
)
def test_the_publishers_settings_are_honoured(tmp_path, files, read, pool):
    vector = load_encoder(tiny.write(tmp_path, files)).encode([TEXT])[0]
    np.testing.assert_allclose(vector, pool(tiny.token_vectors(read)), atol=0.1)


def test_a_text_is_cut_at_the_last_position_and_lower_cased_if_asked(tmp_path):
    encoder = load_encoder(tiny.write(tmp_path, {"sentence_bert_config.json": {"do_lower_case": True}}))
    expected = tiny.token_vectors("pears " * (tiny.N_POSITIONS - 2)).mean(axis=0)
    np.testing.assert_allclose(encoder.encode(["Pears " * 100_000])[0], expected, atol=0.1)


@pytest.mark.parametrize(
    ("files", "config", "cause"),
    [
        ({}, {"model_type": "gpt2"}, r"architecture \('gpt2'\)"),
        ({}, {"hidden_act": "relu"}, "architecture"),
        ({}, {"auto_map": {"AutoModel": "modelling.Model"}}, "architecture"),
        (tiny.pooling("Dense", **MEAN), {}, "'Dense' module"),
        (tiny.pooling(pooling_mode="median"), {}, "pooling 'median'"),
        ({"modules.json": [3]}, {}, "cannot be read"),
    ],
)
def test_what_cannot_be_run_is_refused_before_any_work(tmp_path, files, config, cause):
    with pytest.raises(InputError, match=f"{cause}.*--encoder auto"):
        check_available(tiny.write(tmp_path, files, **config))


def test_pickled_weights_are_not_read(tmp_path):
    tiny.write(tmp_path)
    (tmp_path / "model.safetensors").rename(tmp_path / "pytorch_model.bin")
    with pytest.raises(InputError, match="can hold code"):
        check_available(str(tmp_path))


@pytest.mark.parametrize("file", ["model.safetensors", "tokenizer.json", "config.json"])
def test_a_damaged_file_gives_one_line(tmp_path, file):
    tiny.write(tmp_path)
    (tmp_path / file).write_bytes((tmp_path / file).read_bytes()[:50])
    with pytest.raises(InputError) as raised:
        load_encoder(str(tmp_path))
    assert "cannot be run" in str(raised.value) and "\n" not in str(raised.value)


def test_a_missing_folder_is_named(tmp_path):
    pytest.importorskip("huggingface_hub")
    with pytest.raises(InputError, match="nowhere is neither a folder"):
        check_available(str(tmp_path / "nowhere"))


def test_without_the_extra_the_remedy_is_given(monkeypatch):
    monkeypatch.setattr(sentence_encoder, "find_spec", lambda library: None)
    with pytest.raises(InputError, match=r"pip install 'hierle\[encoder\]'"):
        check_available("auto")


def without_network(code, **environment):
    """Run Python with a hub that refuses every connection."""
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    with socket.socket() as hub:
        hub.bind(("127.0.0.1", 0))
        environment["HF_ENDPOINT"] = f"http://127.0.0.1:{hub.getsockname()[1]}"
        command = [sys.executable, "-c", f"from pipeline.encoder.source import *\n{code}"]
        return subprocess.run(command, env=direct | environment, capture_output=True, text=True, check=True)


def test_without_the_network_there_is_one_line_with_the_remedy(tmp_path):
    pytest.importorskip("huggingface_hub")
    code = "try: check_available('auto')\nexcept InputError as error: print(error)"
    done = without_network(code, HF_HUB_CACHE=str(tmp_path))
    assert done.stderr == "" and done.stdout.count("\n") == 1
    assert "could not be downloaded" in done.stdout and "pass their folder" in done.stdout


def test_an_earlier_download_serves_without_the_network(english):
    assert without_network("print(load_encoder(ENGLISH).settings.max_tokens)").stdout == "256\n"


@pytest.mark.parametrize(
    ("language", "text", "name"),
    [
        ("en", "a café near the station", ENGLISH),
        ("zh", "alarm query", MULTILINGUAL),
        ("en", "Wie spät ist es in München?", MULTILINGUAL),
        ("en", "おはよう", MULTILINGUAL),
    ],
)
def test_auto_suits_the_language(language, text, name):
    assert encoder_name("auto", language, [text, *["is it open late on Sundays"] * 12]) == name


def test_a_vector_depends_on_its_text_alone_and_is_made_once(tmp_path):
    texts = [" ".join(words) for words in np.random.default_rng(0).choice(tiny.WORDS[4:], (60, 2))]
    together, apart = (load_encoder(tiny.write(tmp_path)) for _ in range(2))
    done = []
    vectors = together.encode(texts, workers=3, advance=done.append)
    np.testing.assert_array_equal(vectors, [apart.encode([text])[0] for text in texts])
    assert sum(done) == 60
    n_trials = len(
        {together._started().token_ids(text) for text in TRIAL_TEXTS} - set(map(apart._started().token_ids, texts))
    )
    assert tiny.n_encoded(together) == tiny.n_encoded(apart) == len(set(texts)) + n_trials


def test_a_folders_path_is_not_kept(tmp_path):
    assert load_encoder(tiny.write(tmp_path / "mine")).settings.name == "mine"


def test_the_encoder_sees_no_markup_and_no_phone_number(tmp_path):
    encoder = load_encoder(tiny.write(tmp_path))
    vectors = encoder.encode(["ripe pears ***", "<style>red</style><p>ri\u00adpe pears 138 0013 8000</p>", "ripe"])
    assert np.array_equal(vectors[0], vectors[1]) and not np.array_equal(vectors[0], vectors[2])


def test_weights_in_bfloat16_are_read(tmp_path):
    tiny.write(tmp_path)
    bfloat16 = pytest.importorskip("ml_dtypes").bfloat16
    weights = {name: values.astype(bfloat16) for name, values in tiny.weights().items()}
    pytest.importorskip("safetensors.numpy").save_file(weights, tmp_path / "model.safetensors")
    np.testing.assert_allclose(
        load_encoder(str(tmp_path)).encode([TEXT])[0], tiny.token_vectors(TEXT).mean(0), atol=0.1
    )


def test_a_missing_tokenizer_is_refused_before_any_work(tmp_path):
    tiny.write(tmp_path)
    (tmp_path / "tokenizer.json").unlink()
    with pytest.raises(InputError, match=r"no tokenizer\.json"):
        check_available(str(tmp_path))


@pytest.mark.parametrize("has_settings", [False, True])
def test_a_cache_without_the_pooling_settings_does_not_serve(tmp_path, has_settings):
    """transformers leaves such a cache."""
    repository, commit = tmp_path / "hub" / "models--some--encoder", "a" * 40
    settings = {"sentence_bert_config.json": {"max_seq_length": 5}} | tiny.pooling(pooling_mode="cls")
    tiny.write(repository / "snapshots" / commit, settings if has_settings else {})
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(commit)
    code = "try: print(load_encoder('some/encoder').settings.pooling)\nexcept InputError as error: print(error)"
    printed = without_network(code, HF_HOME=str(tmp_path), HF_HUB_CACHE=str(tmp_path / "hub")).stdout
    assert printed == "cls\n" if has_settings else "could not be downloaded" in printed


def test_every_file_comes_from_the_commit_that_was_listed(tmp_path, monkeypatch):
    hub, revisions = pytest.importorskip("huggingface_hub"), set()
    tiny.write(tmp_path)
    listed = hub.ModelInfo(id="a/b", sha="c" * 40, siblings=[{"rfilename": file.name} for file in tmp_path.iterdir()])
    monkeypatch.setattr(hub, "model_info", lambda name, timeout: listed)
    monkeypatch.setattr(hub, "cached_assets_path", lambda *names: tmp_path)
    monkeypatch.setattr(hub, "hf_hub_download", lambda name, file, revision: revisions.add(revision) or tmp_path / file)
    load_encoder("a/b")
    assert revisions == {"c" * 40} == {json.loads((tmp_path / "files.json").read_text())[0]}
