"""Measure hierle beside its peers, and write the tables of docs/benchmarks.md and the README.

Each result is appended to a file as it comes, and is not measured again unless you say --redo.
"""

import argparse
import sys
from pathlib import Path

from benchmarks import page
from benchmarks.bench import Plan
from benchmarks.jobs import run_jobs
from benchmarks.results import Results
from benchmarks.suites import SUITES

from pipeline.errors import InputError, PipelineError


def absolute(value: str) -> Path:
    """Read a path that must hold in any working folder."""
    return Path(value).absolute()


def parse(arguments: list[str] | None) -> argparse.Namespace:
    """Read the command line."""
    suites = (f"  {name:<12}{suite.minutes:>4} min  {suite.about}" for name, suite in SUITES.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="\n".join(["suites:", *suites]), formatter_class=argparse.RawTextHelpFormatter
    )
    option = parser.add_argument
    option("data", type=absolute, nargs="?", help="a folder of corpora; without it, only the tables are made")
    option("--suites", nargs="+", choices=SUITES, default=list(SUITES), metavar="NAME", help="default: all, as below")
    option("--corpora", nargs="+", metavar="NAME", help="only the runs on these corpora")
    option("--cases", nargs="+", metavar="NAME", help="only these cases, such as hierle or pecos")
    option("--list", action="store_true", help="name the runs that are still to be made, and make none")
    option("--redo", action="store_true", help="measure the chosen runs again")
    option("--pecos", type=absolute, default=sys.executable, metavar="PYTHON", help="an interpreter that has PECOS")
    option("--icd", type=absolute, metavar="FILE", help="the whole taxonomy of chip_cdn")
    option("--limit", type=float, default=900, metavar="SECONDS", help="stop a timed process after this (default: 900)")
    option("--shrink", type=int, default=1, metavar="N", help="divide generated sizes and durations, for a quick trial")
    option("--results", type=Path, default="out/benchmark.jsonl", metavar="FILE", help="default: %(default)s")
    option("--pages", type=Path, nargs="+", default=[], metavar="FILE.md", help="write the tables into these pages")
    return parser.parse_args(arguments)


def measure(options: argparse.Namespace, results: Results) -> int:
    """Make the chosen runs that are still to be made. Return 1 if any failed."""
    plan = Plan(options.data, options.pecos, options.icd, options.limit, max(options.shrink, 1))
    chosen = [
        job
        for suite in dict.fromkeys(options.suites)
        for job in SUITES[suite].jobs(plan)
        if job.key.corpus in (options.corpora or [job.key.corpus]) and job.key.case in (options.cases or [job.key.case])
    ]
    if not chosen:
        raise InputError(f"these options choose no run in {options.data}: check the names of the corpora and cases")
    jobs = [job for job in chosen if options.redo or results.lacks(job.key)]
    if options.list:
        print(*(job.key for job in jobs), sep="\n")
        return 0
    run_jobs(jobs, plan, results)
    return int(any(results.lacks(job.key) for job in jobs))


def main(arguments: list[str] | None = None) -> int:
    """Run the command."""
    options = parse(arguments)
    try:
        results = Results.read(options.results)
        code = measure(options, results) if options.data else 0
        if not options.list:
            if not results.records:
                raise InputError(f"there are no results in {options.results}: give a folder of corpora to measure")
            print(page.tables(results, options.suites))
            for file in options.pages:
                page.update(file, results)
    except PipelineError as error:
        print(f"benchmark: {error}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        return 130
    return code


if __name__ == "__main__":
    sys.exit(main())
