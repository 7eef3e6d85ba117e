import random

import pytest

from pipeline.errors import InputError
from pipeline.reading.memory import memory_part, read_given
from pipeline.runtime.parallel import Runner
from pipeline.validation.splits import hold_out, select


def split(rows, seed=0, n_parts=1):
    parts = [memory_part(*zip(*rows[start::n_parts], strict=True)) for start in range(n_parts)]
    chosen = hold_out(parts, seed, Runner(1))
    return [
        sorted(text for part in select(parts, side) for batch in part.batches() for text in batch.texts.to_pylist())
        for side in (chosen.held, chosen.rest)
    ]


@pytest.mark.parametrize("seed", range(20))
def test_a_fifth_is_held_and_every_category_stays(seed):
    rng = random.Random(seed)
    labels = {f"text {n}": str(int(rng.expovariate(0.4))) for n in range(rng.randint(20, 200))}
    held, rest = split([*labels.items(), ("no label", None)], seed)
    assert len(held) == len(labels) // 5 and sorted(held + rest) == sorted([*labels, "no label"])
    assert {labels[text] for text in rest if text in labels} == set(labels.values())


def test_the_seed_decides_and_neither_order_nor_parts():
    rows = [(f"text {n}", "ab"[n % 2]) for n in range(200)]
    assert split(rows) == split(rows[::-1], n_parts=3) != split(rows, seed=1)


def test_copies_of_a_text_fall_on_one_side():
    held, rest = split([(f"text {n % 50}", "ab"[n % 2]) for n in range(200)])
    assert len(held) == 40 and not set(held) & set(rest)


def test_a_filler_text_never_takes_over_a_split():
    rows = [(f"text {chr(0x4E00 + n)}", "ab"[n % 2]) for n in range(100)]
    for seed in range(10):
        held, _ = split(rows + [("see above", "ab"[n % 2]) for n in range(400)], seed)
        assert len(held) == 20 and "see above" not in held


def test_one_text_a_category_is_split_by_row_with_a_warning(caplog):
    held, rest = split([("pear", "a"), ("kite", "b")] * 10)
    assert len(held) == 4 and set(rest) == {"pear", "kite"} and "also saw" in caplog.text


def test_one_row_a_category_cannot_be_scored():
    with pytest.raises(InputError, match="only one row"):
        split([("pear", "a"), ("kite", "b")])


def test_near_copies_fall_on_one_side():
    rng = random.Random(0)
    texts = ["".join(rng.choices("abcdefghij", k=20)) for _ in range(100)]
    held, rest = split([(f"{texts[n % 100]} ref {n}", "ab"[n % 2]) for n in range(300)])
    assert len(held) == 60 and not {text[:20] for text in held} & {text[:20] for text in rest}


@pytest.mark.parametrize("seed", range(5))
def test_a_category_that_is_only_ever_a_second_label_stays(seed):
    rng = random.Random(seed)
    texts = ["".join(rng.choices("abcdefghij", k=20)) for _ in range(60)]
    labels = [[["common"], [f"rare {n // 2}"]] for n in range(60)]
    parts = [memory_part(texts, read_given(labels, multi_label=True))]
    rest = select(parts, hold_out(parts, seed, Runner(1)).rest)
    kept = [paths for part in rest for batch in part.batches() for paths in batch.labels.to_pylist()]
    assert len(kept) == 48 and len({path[0] for paths in kept for path in paths}) == 31
