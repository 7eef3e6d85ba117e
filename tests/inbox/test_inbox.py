"""Random days in the life of an inbox: whatever happens to its files, each row has exactly one result."""

import shutil
import tempfile
from itertools import count
from pathlib import Path

import pyarrow.parquet as pq
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule

from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict import PredictOptions
from tests.inbox.folders import contents, later_columns
from tests.shop import Watching, predict

NAMES = st.sampled_from([f"{shop}/{name}" for shop in ("north", "south") for name in ("a.csv", "b:1.csv", "x/a.csv")])
PICKS = st.integers(0, 5)


class Inbox(RuleBasedStateMachine):
    """Keeps its own account of the files, by their rows' ids.

    A file that is both renamed and changed between two runs is a new file by the documented rules, and a file that is
    renamed and then removed is never seen under its new name, so ``renamed`` keeps those sequences out.
    """

    def __init__(self):
        super().__init__()
        self.home = Path(tempfile.mkdtemp())
        self.results = self.home / "results"
        self.shops = [self.home / "north", self.home / "south"]
        for shop in self.shops:
            (shop / "x").mkdir(parents=True)
        self.numbers = count()
        self.files = {}  # name -> the ids that it holds now
        self.answered = {}  # name -> the ids that it held when it was last predicted, also if it has been removed
        self.renamed = set()

    def teardown(self):
        try:
            self.run(top_k=3, redo=False, keep=False, partitions=False)
        finally:
            shutil.rmtree(self.home)

    def write(self, name, ids):
        self.files[name] = ids
        (self.home / name).write_text("id,text\n" + "".join(f"{one},apple\n" for one in ids))

    def new_ids(self, n):
        return [f"r{next(self.numbers):03}" for _ in range(n)]

    def pick(self, number):
        return sorted(self.files)[number % len(self.files)]

    @rule(name=NAMES, n=st.integers(1, 3))
    def arrive_or_replace(self, name, n):
        if name not in self.renamed:
            self.write(name, self.new_ids(n))

    @precondition(lambda self: self.files)
    @rule(number=PICKS)
    def grow(self, number):
        if (name := self.pick(number)) not in self.renamed:
            self.write(name, self.files[name] + self.new_ids(1))

    @precondition(lambda self: self.files)
    @rule(number=PICKS)
    def copy_again(self, number):
        path = self.home / self.pick(number)
        Path(shutil.copy(path, self.home / "upload")).replace(path)

    @precondition(lambda self: self.files)
    @rule(number=PICKS, target_name=NAMES)
    def rename(self, number, target_name):
        name = self.pick(number)
        has_changed = self.answered.get(name) not in (None, self.files[name]) and name not in self.renamed
        if name != target_name and not has_changed and target_name not in self.renamed:
            (self.home / name).replace(self.home / target_name)
            self.files[target_name] = self.files.pop(name)
            self.renamed.discard(name)
            self.renamed.add(target_name)

    @precondition(lambda self: self.files)
    @rule(number=PICKS)
    def remove(self, number):
        if (name := self.pick(number)) not in self.renamed:
            (self.home / name).unlink()
            del self.files[name]

    @rule(shop=st.integers(0, 1), target_shop=st.integers(0, 1))
    def link_latest(self, shop, target_shop):
        link = self.shops[shop] / "latest"
        link.unlink(missing_ok=True)
        link.symlink_to(self.shops[target_shop] / "x")

    @rule(top_k=st.sampled_from([1, 3]), redo=st.booleans(), keep=st.booleans(), partitions=st.booleans())
    def run(self, top_k, redo, keep, partitions):
        given = {"options": PredictOptions(top_k), "keep": ["text"] * keep, "redo": redo, "keep_partitions": partitions}
        assert predict(self.shops, self.results, runner=Runner(1), **given).failed == []
        self.check()
        before = contents(self.results)
        assert predict(self.shops, self.results, runner=Runner(1), **given).done == []
        assert contents(self.results) == before

    @precondition(lambda self: self.files and not self.renamed)
    @rule(number=PICKS)
    def run_while_a_file_is_written(self, number):
        name = self.pick(number)
        self.write(name, self.new_ids(2))
        statistics = predict(self.shops, self.results, runner=Watching(lambda _: self.write(name, self.new_ids(1)), 1))
        published = set(pq.read_table(self.results)["id"].to_pylist()) if contents(self.results) else set()
        assert len(statistics.failed) == 1 and not published & set(self.files[name])
        self.run(top_k=3, redo=False, keep=False, partitions=False)

    def check(self):
        present = list(self.files.values())
        removed = {name: ids for name, ids in self.answered.items() if name not in self.files and ids not in present}
        self.answered = removed | self.files
        self.renamed.clear()
        expected = sorted(one for ids in self.answered.values() for one in ids)
        if not contents(self.results):
            assert expected == []
            return
        later_columns(self.results)
        table = pq.read_table(self.results).to_pydict()
        assert sorted(table["id"]) == expected
        assert len(set(zip(table["source"], table["row"], strict=True))) == len(expected)


TestInbox = Inbox.TestCase
TestInbox.settings = settings(
    max_examples=30,
    stateful_step_count=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
