import json
import os
from dataclasses import replace
from datetime import datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.model.provenance import Provenance
from pipeline.model.store import model_id
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict import PredictOptions, parquet
from pipeline.stage5_predict.parquet import read_footer
from pipeline.stage5_predict.schema import SCHEMA
from tests.shop import Watching, names, predict, trained, write_csv


def test_rows_come_out_as_they_went_in_with_their_answers(tmp_path):
    given = {"id": ["007", "7", "007"], "text": ["apple pear", "?!", "kite wind"], "label": ["Food > Fruit", "", "New"]}
    source = write_csv(tmp_path / "a.csv", **given, price=["1.10", "", "NA"])
    statistics = predict(
        source, tmp_path / "out.parquet", keep=["price", "label"], options=PredictOptions(explain=True)
    )
    found = pq.read_table(tmp_path / "out.parquet").to_pydict()
    assert list(found) == [*SCHEMA.names, "terms", "price", "input_label"]
    assert (found["id"], found["source"], found["row"]) == (given["id"], ["a.csv"] * 3, [1, 2, 3])
    assert found["label"] == ["Food > Fruit", None, "Toys > Kites"]
    assert found["true_path"] == [["Food", "Fruit"], None, ["New"]]
    assert found["price"] == ["1.10", None, "NA"]
    assert found["terms"][1] == [] and any("kite" in term or "wind" in term for term in found["terms"][2])
    assert set(found["model_id"]) == {model_id(trained())}
    assert statistics.statuses == {"ok": 2, "backed_off": 0, "unsure": 0, "no_evidence": 1}


def test_the_footer_says_how_the_file_was_made(tmp_path):
    predict(write_csv(tmp_path / "a.csv"), tmp_path / "out.parquet", options=PredictOptions(2, 0.5))
    raw = pq.read_metadata(tmp_path / "out.parquet").metadata[b"hierle"]
    footer = json.loads(raw)
    assert (footer["version"], footer["sample"], footer["model_id"]) == (3, False, model_id(trained()))
    assert [footer["settings"][key] for key in ("recipe", "top_k", "min_confidence")] == ["fast", 2, 0.5]
    assert datetime.fromisoformat(footer["time"]).tzinfo is not None
    assert os.fsencode(tmp_path) not in raw


def test_order_and_answers_hold_across_batches_row_groups_and_workers(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "GROUP_ROWS", 5000)
    source, done = write_csv(tmp_path / "a.csv", 13_000), []
    predict(source, tmp_path / "one.parquet", runner=Watching(done.append, 1))
    predict(source, tmp_path / "three.parquet", runner=Runner(3))
    one = pq.read_table(tmp_path / "one.parquet")
    assert one.equals(pq.read_table(tmp_path / "three.parquet"))
    assert one["row"].to_pylist() == list(range(1, 13_001)) and sum(done) == 13_000
    assert 1 < pq.read_metadata(tmp_path / "one.parquet").num_row_groups < len(done)


def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "GROUP_ROWS", 5000)
    source, held = write_csv(tmp_path / "a.csv", 60_000), []
    predict(source, tmp_path / "out.parquet", runner=Watching(lambda _: held.append(pa.total_allocated_bytes()), 1))
    assert max(held[-5:]) - max(held[:5]) < pq.read_table(tmp_path / "out.parquet").nbytes / 10


@pytest.mark.parametrize("content", ["", "id,text,price\n"])
def test_no_rows_give_the_usual_schema(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    assert predict(tmp_path / "a.csv", tmp_path / "out.parquet", keep=["price"]).rows == 0
    assert pq.read_schema(tmp_path / "out.parquet") == SCHEMA.append(pa.field("price", pa.string()))


def test_a_fault_late_in_the_input_keeps_the_old_output(tmp_path):
    predict(write_csv(tmp_path / "in" / "a.csv"), tmp_path / "out.parquet")
    before = (tmp_path / "out.parquet").read_bytes()
    (tmp_path / "in" / "b.csv").write_text("text\n" + "apple\n" * 9000 + '"never closed\npear\n')
    with pytest.raises(InputError, match=r"b\.csv"):
        predict(tmp_path / "in", tmp_path / "out.parquet")
    assert (tmp_path / "out.parquet").read_bytes() == before and names(tmp_path) == ["in", "out.parquet"]


def test_someone_elses_parquet_is_never_replaced_not_even_the_input(tmp_path):
    pq.write_table(pa.table({"text": ["apple"]}), tmp_path / "mine.parquet")
    with pytest.raises(InputError, match="not a file of predictions"):
        predict(tmp_path / "mine.parquet", tmp_path / "mine.parquet")
    assert pq.read_table(tmp_path / "mine.parquet").to_pydict() == {"text": ["apple"]}


def test_a_samples_answers_are_marked_and_do_not_replace_real_ones(tmp_path):
    sample, source, output = (
        replace(trained(), provenance=Provenance(sample=True)),
        write_csv(tmp_path / "a.csv"),
        tmp_path / "o.parquet",
    )
    predict(source, output, sample)
    assert read_footer(output)["sample"] is True
    predict(source, output)
    with pytest.raises(InputError, match="real model"):
        predict(source, output, sample)


def test_a_text_with_no_known_term_is_out_of_scope_at_any_rate(tmp_path):
    write_csv(tmp_path / "a.csv", 1, text=["zzqx"])
    predict(tmp_path / "a.csv", tmp_path / "out.parquet", options=PredictOptions(reject_rate=0.001))
    (row,) = pq.read_table(tmp_path / "out.parquet").to_pylist()
    assert (row["status"], row["scope_score"]) == ("out_of_scope", 0)
