"""The encoder and the cold start, as the command and Categoriser offer them."""

import csv
import subprocess
import sys
from collections import Counter

import numpy as np
import pyarrow.parquet as pq
import pytest

from pipeline import Categoriser, InputError, Taxonomy
from pipeline.encoder import source
from pipeline.encoder.sentence_encoder import SentenceEncoder
from pipeline.encoder.source import ENGLISH
from pipeline.run import main
from pipeline.training import self_training
from tests.encoder import tiny

WORDS = {
    "Food > Fruit": "apple banana mango peach cherry grape lemon plum melon apricot",
    "Food > Drink": "coffee beer wine tea vodka whisky cider soda espresso champagne",
    "Goods > Clothes": "shirt trousers jacket skirt sweater socks coat dress jeans blouse",
    "Goods > Tools": "hammer wrench drill chisel pliers screwdriver spanner shovel axe crowbar",
}
TEXTS = [f"a {word}" for words in WORDS.values() for word in words.split()]
LABELS = [label for label, words in WORDS.items() for _ in words.split()]
NEW = {"pineapple": "Food > Fruit", "brandy": "Food > Drink", "hoodie": "Goods > Clothes", "hacksaw": "Goods > Tools"}


@pytest.fixture
def encoder(english, monkeypatch):
    """The English model with an empty cache, in place of building its graph again."""
    fresh = SentenceEncoder(english.settings, english.graph, english.tokenizer)
    monkeypatch.setattr(source, "load_encoder", {ENGLISH: fresh}.__getitem__)
    return fresh


def write_csv(path, header, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return str(path)


def test_the_encoder_knows_unseen_words_and_explains_its_part(encoder):
    assert Categoriser().fit(TEXTS, LABELS).predict(list(NEW)) != list(NEW.values())
    categoriser = Categoriser(encoder="auto").fit(TEXTS, LABELS)
    assert categoriser.predict(list(NEW)) == list(NEW.values())
    for text in ("brandy", "a brandy"):
        steps = categoriser.explain(text)
        assert steps[-1].path == ("Food", "Drink") and steps[-1].terms[0][0] == "(encoder)"
        assert steps[-1].confidence == pytest.approx(categoriser.predict_proba([text]).max(), abs=1e-5)


def test_the_explained_lead_is_the_log_of_the_odds(encoder):
    categoriser = Categoriser(encoder="auto").fit(TEXTS, [label.split()[-1] for label in LABELS])
    texts = ["brandy", "a tea drill", "a plum coat"]  # all are doubted
    odds = np.diff(np.log(np.sort(categoriser.predict_proba(texts))[:, -2:])).ravel()
    leads = np.array([categoriser.explain(text)[0].difference for text in texts])
    np.testing.assert_allclose(leads / leads[0], odds / odds[0], rtol=1e-3)


def test_an_answer_depends_on_neither_its_batch_nor_the_number_listed(encoder):
    categoriser = Categoriser(encoder="auto").fit(TEXTS, LABELS)
    texts = [*NEW, "", *TEXTS[::7]]
    together = categoriser.predict_table(texts, top_k=4).select(["path", "confidence"]).to_pylist()
    for text, row in zip(texts, together, strict=True):
        assert categoriser.predict_table([text], top_k=1).select(["path", "confidence"]).to_pylist() == [row]


def test_several_labels(encoder):
    pairs = [(row, (row + 11) % 40) for row in range(40)]
    texts = TEXTS + [f"{TEXTS[first]} and {TEXTS[second]}" for first, second in pairs]
    labels = [[label] for label in LABELS] + [[LABELS[first], LABELS[second]] for first, second in pairs]
    answers = Categoriser(encoder="auto", multi_label=True).fit(texts, labels).predict(["brandy", "hoodie"])
    assert [answer[0] for answer in answers] == ["Food > Drink", "Goods > Clothes"]


def test_an_update_teaches_the_encoder_a_new_category(encoder):
    categoriser = Categoriser("fast", encoder="auto").fit(TEXTS, LABELS)
    categoriser.update(["a dog", "a horse", "a rabbit", "a hamster"], ["Animals"] * 4)
    assert categoriser.predict(["puppy", *NEW]) == ["Animals", *NEW.values()]


def test_a_whole_run_encodes_no_text_twice(encoder, tmp_path):
    corpus = write_csv(tmp_path / "shop.csv", ["text", "label"], zip(TEXTS, LABELS, strict=True))
    assert main(["--corpus", corpus, "--out", str(tmp_path / "out"), "--encoder", "auto"]) == 0
    assert tiny.n_encoded(encoder) == len(TEXTS) + len(WORDS)


def test_the_saved_model_predicts_without_the_hub(encoder, tmp_path):
    Categoriser(encoder="auto").fit(TEXTS, LABELS).save(tmp_path / "model")
    write_csv(tmp_path / "new.csv", ["text"], zip(NEW))
    command = f"predict --model {tmp_path}/model --input {tmp_path}/new.csv --output {tmp_path}/new.parquet".split()
    code = (
        f"import sys; sys.modules['huggingface_hub'] = None; from pipeline.run import main; sys.exit(main({command}))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert pq.read_table(tmp_path / "new.parquet")["label"].to_pylist() == list(NEW.values())


def test_a_useless_encoder_is_dropped_and_changes_no_answer(tmp_path, caplog):
    random = np.random.default_rng(0)
    labels = random.choice(list(WORDS), 400).tolist()
    sources = [label if random.random() < 0.7 else random.choice(list(WORDS)) for label in labels]
    texts = [" ".join(random.choice(WORDS[each].split(), 3)) for each in sources]
    with_it = Categoriser(encoder=tiny.write(tmp_path)).fit(texts, labels)
    assert "does not help" in caplog.text
    np.testing.assert_array_equal(with_it.predict_proba(TEXTS), Categoriser().fit(texts, labels).predict_proba(TEXTS))


def test_a_cold_start_matches_by_meaning_with_the_encoder(encoder):
    assert (
        Categoriser(taxonomy=list(WORDS)).fit([], []).score(TEXTS, LABELS) == 0.25
    )  # always the first  # no text has a name in it
    assert Categoriser(taxonomy=list(WORDS), encoder="auto").fit([], []).score(TEXTS, LABELS) >= 0.95


def test_self_training_gains_three_points_on_a_real_corpus(encoder, shared):
    rows = pq.read_table(shared / "corpora" / "hwu64" / "train.parquet").to_pydict()
    taxonomy = sorted(set(map(tuple, rows["path"])))
    scored = rows["text"][::8], rows["path"][::8]
    names_alone = Categoriser(taxonomy=taxonomy, encoder="auto").fit()
    with_texts = Categoriser(taxonomy=taxonomy, encoder="auto").fit(rows["text"][1::4])
    assert with_texts.score(*scored) > names_alone.score(*scored) + 0.03


def test_self_training_samples_the_whole_input_in_any_order(encoder, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(self_training, "MAX_TEXTS", 32)
    taxonomy = write_csv(tmp_path / "tree.csv", ["path"], zip(WORDS))
    answers = []
    for name, files in {"one": [TEXTS], "several": [TEXTS[:25:-1], TEXTS[20:30], TEXTS[:22]]}.items():
        (tmp_path / name).mkdir()
        for number, texts in enumerate(files):
            write_csv(tmp_path / name / f"{number}.csv", ["text"], zip(texts))
        flags = ["--corpus", str(tmp_path / name), "--taxonomy", taxonomy, "--encoder", "auto"]
        assert main(["fit", *flags, "--model", str(tmp_path / f"{name}-model")]) == 0
        assert "self-trained on 28 unlabelled rows" in capsys.readouterr().out
        answers.append(Categoriser.load(tmp_path / f"{name}-model").predict_proba(list(NEW)))
    np.testing.assert_array_equal(*answers)


def test_self_training_needs_thirty_different_texts_and_encodes_none_twice(encoder):
    def probabilities(texts):
        return Categoriser(taxonomy=list(WORDS), encoder="auto").fit(texts).predict_proba(list(NEW))

    names_alone = probabilities([])
    np.testing.assert_array_equal(probabilities(TEXTS[:29] * 2), names_alone)
    n_before = tiny.n_encoded(encoder)
    assert not np.allclose(probabilities(TEXTS[:30]), names_alone)
    assert tiny.n_encoded(encoder) == n_before + 30


@pytest.mark.parametrize("options", [{"recipe": "fast"}, {"recipe": "paper"}, {"multi_label": True}])
def test_self_training_serves_every_kind_of_model(encoder, options):
    categoriser = Categoriser(taxonomy=list(WORDS), encoder="auto", **options).fit([*TEXTS, "", "123", None])
    best = categoriser.predict_proba(list(NEW)).argmax(axis=1)
    assert [" > ".join(categoriser.classes_[leaf]) for leaf in best] == list(NEW.values())


def test_a_cold_start_learns_names_ancestors_and_descriptions(caplog):
    paths = ["Indoor > Plants", "Outdoor > Plants", "Tools > 12", "dried_fruit"]
    categoriser = Categoriser(taxonomy=Taxonomy(paths, descriptions={"Tools > 12": "saws and drills"})).fit([], [])
    answers = categoriser.predict_table(["an indoor plant", "outdoor plants", "a drill", "12 fruit"])
    assert answers["label"].to_pylist() == paths
    assert "accuracy is unknown" in caplog.text and "not calibrated" in caplog.text
    with pytest.raises(InputError, match="reject"):
        categoriser.predict(["a drill"], reject_rate=0.05)


def test_a_taxonomy_of_bare_codes_cannot_start_cold():
    with pytest.raises(InputError, match="description"):
        Categoriser(taxonomy=["A01", "A02", "B01"]).fit([], [])


def test_only_a_cold_start_predicts_an_empty_category():
    tree = [*WORDS, "Toys > Kites"]
    assert Categoriser(taxonomy=tree).fit(TEXTS, LABELS).predict(["a kite"]) != ["Toys > Kites"]
    categoriser = Categoriser(taxonomy=tree, cold_start=True).fit(TEXTS, LABELS)
    assert categoriser.predict(["a kite", "a hammer"]) == ["Toys > Kites", "Goods > Tools"]


def test_five_rows_a_class_of_a_real_corpus_gain_ten_points(encoder, shared):
    train, test = (pq.read_table(shared / "corpora" / "hwu64" / f"{name}.parquet") for name in ("train", "test"))
    seen = Counter()
    few = []
    for row in train.to_pylist():
        seen[tuple(row["path"])] += 1
        few += [row] * (seen[tuple(row["path"])] <= 5)
    given = [row["text"] for row in few], [row["path"] for row in few]
    scored = test["text"].to_pylist()[::2], test["path"].to_pylist()[::2]
    assert Categoriser(encoder="auto").fit(*given).score(*scored) > Categoriser().fit(*given).score(*scored) + 0.1
