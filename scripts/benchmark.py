"""Measure hierle beside its peers, each as a whole process, and write the tables of docs/benchmarks.md.

Each result is appended to a file as it comes, and is not measured again unless you say --redo.
"""

import argparse
import shutil
import sys
from pathlib import Path

from benchmarks import page
from benchmarks.jobs import Job, Plan, run_jobs
from benchmarks.programs import BASELINE, NAMES, PEERS, Launcher
from benchmarks.results import Results
from benchmarks.suites import SUITES

from pipeline.errors import InputError, PipelineError


def interpreter(value: str) -> tuple[str, str]:
    """Read ``PYTHON`` or ``PEER=PYTHON``."""
    peer, _, python = value.partition("=") if value.split("=")[0] in PEERS else ("", "", value)
    found = shutil.which(python)
    if not found:
        raise argparse.ArgumentTypeError(f"{python} is not a program: give PYTHON or PEER=PYTHON")
    return peer, str(Path(found).absolute())


def count(value: str) -> int:
    """Read a positive whole number."""
    if int(value) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number from 1 up, not {value}")
    return int(value)


def absolute(value: str) -> Path:
    """Read a path that must hold in any working folder."""
    return Path(value).absolute()


def parse(arguments: list[str] | None) -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser(
        "run",
        help="measure, and print the tables",
        epilog="suites:\n" + "\n".join(f"  {name:<16}{suite.about}" for name, suite in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    option = run.add_argument
    option("data", type=absolute, help="a folder for each corpus, with train.parquet and test.parquet")
    option("--suites", nargs="+", choices=SUITES, default=list(SUITES), metavar="NAME", help="default: all, as below")
    option("--corpora", nargs="+", metavar="NAME", help="only the runs on these corpora")
    option("--programs", nargs="+", choices=NAMES, metavar="NAME", help=f"only the runs of these: {' '.join(NAMES)}")
    option("--slow", action="store_true", help="also the slow runs, which take hours together")
    option("--list", action="store_true", help="name the runs that are still to be made, and make none")
    option("--redo", action="store_true", help="measure the chosen runs again")
    option("--limit", type=count, default=900, metavar="SECONDS", help="stop any process after this (default: 900)")
    option("--repeats", type=count, default=1, metavar="N", help="take the median of N times, where they are short")
    option("--seeds", type=count, default=3, metavar="N", help="of the trials that draw random rows (default: 3)")
    option("--shrink", type=count, default=1, metavar="N", help="divide the size of generated data, for a quick trial")
    option("--python", type=interpreter, action="append", default=[], metavar="[PEER=]PYTHON", help="for the peers")
    option("--edges", type=absolute, metavar="FILE", help="the parents of cve's labels (default: DATA/cwe-edges.csv)")
    option("--baseline", type=absolute, metavar="DIR", help="a checkout of another version of hierle, to compare with")
    tables = commands.add_parser("tables", help="print the tables of the results so far")
    tables.add_argument("--page", type=Path, metavar="FILE.md", help="write them between this page's markers instead")
    for command in (run, tables):
        command.add_argument(
            "--results", type=Path, default="out/benchmark.jsonl", metavar="FILE", help="default: %(default)s"
        )
    return parser.parse_args(arguments)


def chosen_jobs(options: argparse.Namespace) -> list[Job]:
    """Return the jobs that the options ask for, suite after suite."""
    plan = Plan(options.data, options.edges or options.data / "cwe-edges.csv", options.shrink, options.seeds)
    jobs = [
        job
        for suite in dict.fromkeys(options.suites)
        for job in SUITES[suite].jobs(plan)
        if (options.slow or not job.slow)
        and (options.baseline or job.key.program != BASELINE)
        and (not options.corpora or job.key.corpus in options.corpora)
        and (not options.programs or job.key.program in options.programs)
    ]
    if not jobs:
        raise InputError("these options choose no run: check the names of the corpora, or add --slow")
    return jobs


def run(options: argparse.Namespace, results: Results) -> int:
    """Make the chosen runs that are still to be made. Return 1 if any failed."""
    jobs = [job for job in chosen_jobs(options) if options.redo or results.lacks(job.key, options.limit)]
    if options.list:
        print(*(job.key for job in jobs), sep="\n")
        return 0
    run_jobs(jobs, Launcher(dict(options.python), options.baseline, options.limit, options.repeats), results)
    print(page.tables(results, options.suites))
    return int(any(results.records[job.key]["status"] == "failed" for job in jobs))


def main(arguments: list[str] | None = None) -> int:
    """Run the command."""
    options = parse(arguments)
    try:
        results = Results.read(options.results)
        if options.command == "run":
            return run(options, results)
        if not results.records:
            raise InputError(f"there are no results in {options.results}: run the benchmark first")
        if options.page:
            page.update(options.page, results)
        else:
            print(page.tables(results, SUITES))
        return 0
    except PipelineError as error:
        print(f"benchmark: {error}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
