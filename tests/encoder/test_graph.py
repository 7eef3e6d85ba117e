import numpy as np
import pytest

from pipeline.encoder.source import load_encoder
from pipeline.errors import InputError
from tests.encoder import tiny

onnx = pytest.importorskip("onnx")


def cosines(a, b):
    return np.sum(a * b, axis=1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)


def test_the_built_graph_agrees_with_the_published_export(english, exported):
    texts = ["wake me at seven", "Crème brûlée, 250 g", "the parcel has not come, and nobody answers " * 8, "a", "价格"]
    built, oracle = english.encode(texts), exported.encode(texts)
    assert len(english.graph) < len(exported.graph) / 3
    assert cosines(built, oracle).min() > 0.98
    assert cosines(built, np.roll(oracle, 1, axis=0)).max() < 0.5


def test_the_multilingual_model_matches_translations(multilingual):
    chinese = multilingual.encode(["明天会下雨吗", "播放一些音乐", "把灯关掉"])
    english = multilingual.encode(["will it rain tomorrow", "play some music", "turn off the light"])
    assert cosines(chinese, english).min() > 0.8
    assert cosines(chinese, np.roll(english, 1, axis=0)).max() < 0.4


@pytest.mark.parametrize(("kind", "prefix", "first"), [("bert", "", 0), ("bert", "bert.", 0), ("xlm-roberta", "", 2)])
def test_the_built_graph_follows_the_definition(tmp_path, kind, prefix, first):
    encoder = load_encoder(tiny.write(tmp_path, prefix=prefix, model_type=kind, pad_token_id=1))
    expected = tiny.token_vectors("ripe red pears", first).mean(axis=0)
    np.testing.assert_allclose(encoder.encode(["ripe red pears"])[0], expected, atol=0.1)


def exported_folder(folder, change):
    """A folder with an ONNX file in place of the weights."""
    model = onnx.ModelProto.FromString(load_encoder(tiny.write(folder)).graph.tobytes())
    change(model.graph)
    (folder / "model.onnx").write_bytes(model.SerializeToString())
    (folder / "model.safetensors").unlink()
    return str(folder)


def test_an_export_runs_whatever_its_architecture_is_called(tmp_path):
    exported_folder(tmp_path, lambda graph: None)
    encoder = load_encoder(tiny.write(tmp_path, model_type="novel"))
    np.testing.assert_allclose(encoder.encode(["nuts"])[0], tiny.token_vectors("nuts").mean(axis=0), atol=0.1)


def test_a_custom_operator_is_refused(tmp_path):
    folder = exported_folder(tmp_path, lambda graph: setattr(graph.node[0], "domain", "ai.onnx.contrib"))
    with pytest.raises(InputError, match="custom operator"):
        load_encoder(folder)


def test_a_graph_that_names_another_file_is_refused(tmp_path):
    folder = exported_folder(tmp_path, lambda graph: graph.initializer[0].external_data.add(key="location", value="x"))
    with pytest.raises(InputError, match="other files"):
        load_encoder(folder)


def test_scores_for_each_token_are_not_taken_for_its_vector(tmp_path):
    exported_folder(tmp_path, lambda graph: None)
    with pytest.raises(InputError, match="32 numbers a token, and not a vector of 768"):
        load_encoder(tiny.write(tmp_path, model_type="novel", hidden_size=768))


def test_a_model_that_8_bits_would_spoil_keeps_its_floats(tmp_path, monkeypatch):
    """One huge activation, as RoBERTa has, leaves the others no precision."""
    weights = tiny.weights()
    weights["embeddings.LayerNorm.bias"][0] = 3000
    for role in ("query", "key", "value"):
        weights[f"encoder.layer.0.attention.self.{role}.weight"][:, 0] = 0
    weights["encoder.layer.0.attention.output.dense.bias"][0] = -3000
    monkeypatch.setattr(tiny, "weights", lambda: weights)
    vector = load_encoder(tiny.write(tmp_path)).encode(["ripe red pears"])[0]
    np.testing.assert_allclose(vector, tiny.token_vectors("ripe red pears").mean(axis=0), atol=0.03)
