import csv
import random
import re

import numpy as np
import pytest

from pipeline import Categoriser
from pipeline.run import main
from pipeline.stage1_tokenise import Tokeniser, mask
from pipeline.stage2_features.counts import count_terms

FORMS = [
    *("138########", "+86 138 #### ####", "(555) ###-####", "555.###.####", "电话138########请", "tel138########or"),
    *(
        "１３８########",
        "555–###–####",
        "138——####/####",
        "11010119######123X",
        "DE89 #### #### #### 00",
        "AB#######",
        "138\u200b########",
    ),
    *("ann.lee####@example.org", "first_last+####@example.org", "邮箱ann####_@example.org", "138########@example.org"),
]


def filled(form, rng):
    return re.sub("#", lambda _: rng.choice("0123456789"), form)


def term_keys(texts):
    return set(count_terms(Tokeniser()(texts)).keys.tolist())


@pytest.mark.parametrize("form", FORMS)
def test_personal_data_is_masked_and_enters_one_term(form):
    rng = random.Random(0)
    one, other = (f"call {filled(form, rng)} today" for _ in range(2))
    assert mask(one) == mask(other) and mask(one).startswith("call ") and mask(one).endswith(" today")
    assert len(term_keys([one]) - term_keys([other])) == 1


@pytest.mark.parametrize(
    "text", ["钢筋90181", "2 kites, 123456 pears", "1,234,567 or 12 34", "@home at 3@ 5", "x" * 50_000]
)
def test_other_text_is_left_alone(text):
    assert mask(text) == text and not Tokeniser()([text]).personal.any()


def test_a_number_is_the_same_however_it_is_spaced_and_ends_with_its_text():
    assert term_keys(["400-812-3123"]) == term_keys(["400 8123123"]) == term_keys(["4008123123"])
    assert not Tokeniser()(["1234", "5678", "ann", "@host"]).personal.any()


@pytest.mark.parametrize("recipe", ["accurate", "fast", "paper"])
def test_no_file_of_a_model_holds_planted_data(recipe, tmp_path):
    rng = random.Random(0)
    topics = {"fruit": "pear plum lime fig", "toys": "kite doll drum top", "tools": "saw file drill awl"}
    rows, secrets, names = [], [], []
    for form in FORMS * 8:
        label = rng.choice(list(topics))
        secrets.append(filled(form, rng))
        names.append("".join(rng.choices("bcdfghjkmnpqvwxz", k=9)))
        rows.append((f"{' '.join(rng.sample(topics[label].split(), 2))} {names[-1]} {secrets[-1]} thanks", label))
    rows += [(rows[0][0] + " " * n, rows[0][1]) for n in range(9)] + [rows[1]] * 9  # copies
    rows += [(f"{word} {name[::-1]} {secrets[2]}", "toys") for word, name in zip(["doll", "top"], names, strict=False)]
    rows += [(f"{name[1:]} 4008123123", "hotline") for name in names[:12]]
    rows += [(f"{name[2:]} 4009990000", "shop") for name in names[:12]]
    with (tmp_path / "rows.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("text", "label"), *rows])
    flags = ["--corpus", tmp_path / "rows.csv", "--model", tmp_path / "model", "--recipe", recipe]
    assert main(["fit", *map(str, flags)]) == 0

    stored = b"".join(file.read_bytes() for file in (tmp_path / "model").iterdir())
    assert b"kite" in stored
    digits = [run for secret in secrets for run in re.findall(r"\d{7,}", secret)]
    assert [each for each in (*secrets, *digits, *names) if each.encode() in stored] == []
    # The terms that depend on the planted digits, and the terms that the parts of the numbers would be.
    texts = [text for text, _ in rows[: len(secrets)]]
    others = [
        text.replace(secret, filled(form, rng)) for text, secret, form in zip(texts, secrets, FORMS * 8, strict=True)
    ]
    hashes = term_keys(texts) - term_keys(others) | term_keys(re.findall(r"\d{4}", " ".join(secrets)))
    assert len(hashes) > len(secrets) and [key for key in hashes if np.uint64(key).tobytes() in stored] == []
    model = Categoriser.load(tmp_path / "model")
    if recipe == "fast":
        model.update(["call 13912345678 for a drum"], ["toys"])
        model.save(tmp_path / "updated")
        stored = b"".join(file.read_bytes() for file in (tmp_path / "updated").iterdir())
        (key,) = term_keys(["13912345678"]) - term_keys(["13900000000"])
        assert b"kite" in stored and np.uint64(key).tobytes() not in stored
    assert [path[-1] for path in model.predict(["400 812 3123", "400-999-0000"])] == ["hotline", "shop"]
