"""Random days in the life of an inbox: whatever happens to its files, each row that was read has exactly one result."""

import gzip
import os
import shutil
import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path
from unittest.mock import patch

import pyarrow.parquet as pq
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from pipeline.runtime import atomic
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict import PredictOptions
from tests.inbox.folders import contents, later_columns
from tests.shop import predict

NAMES = st.sampled_from(["a.csv", "a.csv.gz", "b:1.csv", "c.csv", "x/a.csv"])
PICKS = st.integers(0, 5)
with_files = precondition(lambda self: self.files)


class Killed(BaseException):
    pass


class Inbox(RuleBasedStateMachine):
    """Keeps its own account of the rows, by a number that each has for life and that the program does not look at."""

    @initialize(ids=st.sampled_from(["own", "from 1", "none"]))
    def start(self, ids):
        self.ids, self.numbers, self.clock = ids, count(), count()
        self.home = Path(tempfile.mkdtemp())
        self.inbox, self.results = self.home / "inbox", self.home / "results"
        (self.inbox / "x").mkdir(parents=True)
        self.files = {}  # name -> the rows that it holds now
        self.mended, self.answered = set(), set()
        self.write("a.csv", self.new_rows(4))
        self.run()

    def teardown(self):
        try:
            self.run()
        finally:
            shutil.rmtree(self.home)

    def write(self, name, rows):
        self.files[name] = rows
        lines = ["id,text,n"]
        lines += [
            f"{500 + n if self.ids == 'own' else at},apple {n}{'!' * (n in self.mended)},{n}"
            for at, n in enumerate(rows, 1)
        ]
        data = "".join(f"{line.partition(',')[2] if self.ids == 'none' else line}\n" for line in lines).encode()
        (self.inbox / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
        os.utime(self.inbox / name, (0, next(self.clock)))

    def remove_file(self, name):
        (self.inbox / name).unlink()
        return self.files.pop(name)

    def new_rows(self, n):
        return [next(self.numbers) for _ in range(n)]

    def pick(self, number):
        return sorted(self.files)[number % len(self.files)]

    @rule(name=NAMES, n=st.sampled_from([0, 3, 5]))
    def arrive_or_replace(self, name, n):
        self.write(name, self.new_rows(n))

    @with_files
    @rule(number=PICKS)
    def grow(self, number):
        self.write(self.pick(number), self.files[self.pick(number)] + self.new_rows(3))

    @with_files
    @rule(number=PICKS, n=st.sampled_from([0, 3]))
    def cut_short(self, number, n):
        n *= self.ids != "from 1"  # or the next rows would take the ids of the lost ones, and pass for mended texts
        self.write(self.pick(number), self.files[self.pick(number)][:n])

    @precondition(lambda self: self.files and self.ids == "own")
    @rule(number=PICKS)
    def mend(self, number):
        self.run()
        self.mended.update(self.files[self.pick(number)][:1])
        self.write(self.pick(number), self.files[self.pick(number)])
        self.run()

    @with_files
    @rule(number=PICKS, name=NAMES)
    def rename_or_compress(self, number, name):
        self.write(name, self.remove_file(self.pick(number)))

    @precondition(lambda self: self.files and self.ids == "own")
    @rule(number=PICKS, name=NAMES)
    def copy(self, number, name):
        self.write(name, self.files[self.pick(number)])

    @with_files
    @rule(name=NAMES)
    def compact(self, name):
        self.write(name, list(dict.fromkeys(n for old in sorted(self.files) for n in self.remove_file(old))))

    @with_files
    @rule(number=PICKS)
    def remove(self, number):
        self.remove_file(self.pick(number))

    @rule(n_renames=st.integers(0, 6))
    def run_and_be_killed(self, n_renames):
        """Nothing is renamed or removed after the kill, as nothing would be after kill -9."""
        left = count(n_renames, -1)

        def dying(step):
            def until_killed(*args, **kwargs):
                if next(left) <= 0:
                    raise Killed
                return step(*args, **kwargs)

            return until_killed

        with patch("os.replace", dying(os.replace)), patch.object(atomic, "_remove", lambda _: None), suppress(Killed):
            predict(self.inbox, self.results, keep=["n"], runner=Runner(1))
        self.run()

    @rule(top_k=st.sampled_from([1, 3]), redo=st.booleans(), keep=st.booleans(), partitions=st.booleans())
    def run(self, top_k=3, redo=False, keep=False, partitions=False):
        given = {"options": PredictOptions(top_k), "keep": ["n", "text"][: 1 + keep], "runner": Runner(1)}
        given |= {"redo": redo, "keep_partitions": partitions}
        assert predict(self.inbox, self.results, **given).failed == []
        self.answered.update(*self.files.values())
        later_columns(self.results)
        table = pq.read_table(self.results).to_pydict()
        assert sorted(map(int, table["n"])) == sorted(self.answered)
        assert len(set(zip(table["source"], table["row"], strict=True))) == len(self.answered)
        before = contents(self.results)
        assert predict(self.inbox, self.results, **given).done == []
        assert contents(self.results) == before


TestInbox = Inbox.TestCase
TestInbox.settings = settings(
    max_examples=25,
    stateful_step_count=15,
    phases=[Phase.generate],  # shrinking a history takes minutes
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
