"""The programs that are measured, and their command lines. The peers take hierle's words."""

import sys
from dataclasses import dataclass, field
from pathlib import Path

SCRIPTS = Path(__file__).absolute().parents[1]
BASELINE = "baseline"
TRAINING_FLAGS = {
    "hierle": [],
    "hierle-fast": ["--recipe", "fast"],
    "hierle-paper": ["--recipe", "paper"],
    "hierle-encoder": ["--encoder", "auto"],
    BASELINE: [],
}
PEERS = {
    "pecos": "PECOS",
    "rich": "LinearSVC, n-grams",
    "words": "LinearSVC, words",
    "chars": "LinearSVC, characters",
    "omikuji": "Omikuji",
    "hiclass": "hiclass",
    "fasttext": "fastText",
    "openpyxl": "openpyxl",
}
NAMES = {
    "hierle": "hierle",
    "hierle-fast": "hierle, fast",
    "hierle-paper": "hierle, paper",
    "hierle-encoder": "hierle, encoder",
    BASELINE: "hierle, baseline",
    **PEERS,
}
Word = str | Path


@dataclass(frozen=True)
class Launcher:
    """Where the programs are, and the conditions that hold for all of them."""

    pythons: dict[str, str] = field(default_factory=dict)  # by peer; "" stands for all the others
    baseline: Path | None = None
    limit: float = 900  # seconds of wall time
    repeats: int = 1

    def command(self, program: str, *arguments: Word) -> list[Word]:
        """Return a program's command line."""
        if program in PEERS:
            python = self.pythons.get(program) or self.pythons.get("") or sys.executable
            return [python, "-m", "benchmarks.peers", program, *arguments]
        trains = arguments[0] in ("fit", "--corpus")
        return [sys.executable, "-m", "pipeline.run", *arguments, *(TRAINING_FLAGS[program] if trains else [])]

    def import_folders(self, program: str) -> list[Path]:
        """Return the folders that hold a program's code."""
        return [self.baseline] if program == BASELINE and self.baseline else [SCRIPTS.parent, SCRIPTS]
