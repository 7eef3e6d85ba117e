"""The command ``hierle``, also ``python -m pipeline.run``: parse, make one call, and return an exit code."""

import gc
import io
import logging
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module

from pipeline.commands.arguments import parse
from pipeline.commands.interface import COMMANDS
from pipeline.commands.terminal import complain, messages
from pipeline.errors import PipelineError


class _Terminated(BaseException):
    """SIGTERM, raised as Ctrl-C is, so that unfinished files are removed on the way out."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code. Without ``argv``, the process is taken to be the command's own."""
    words, is_own = (sys.argv[1:], True) if argv is None else (list(argv), False)
    try:
        args = parse(words)
        if is_own:
            _tune_process(spare_pandas=not args.scheduler)
        if args.corpus is not None:
            import_module("pipeline.commands.options").complete(args)
        shared = COMMANDS[args.command].module
        module, function = (shared, args.command) if shared else (args.command, "run")
        with messages(args.quiet, args.verbose) as args.warnings:
            getattr(import_module(f"pipeline.commands.{module}"), function)(args)
        if sys.stdout:
            sys.stdout.flush()
    except (KeyboardInterrupt, _Terminated) as stop:
        complain("stopped before the end; what was not finished is left as it was")
        code = 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
        if is_own:  # all is cleared up, and an ordinary exit would wait for the solver's threads
            os._exit(code)
        return code
    except BrokenPipeError:  # as in `hierle inspect | head`; the summary is the last thing a command does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        return _report(error, verbose="--verbose" in words)
    finally:
        if is_own:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            gc.freeze()  # spares the interpreter a last search through numba's objects
    return 0


def _report(error: Exception, verbose: bool) -> int:
    """Say in one line what went wrong, and choose the exit code."""
    if isinstance(error, PipelineError):
        complain(str(error))
        return error.exit_code
    if verbose:
        traceback.print_exception(error)
    if isinstance(error, OSError) and error.strerror:
        complain(f"{error.filename}: {error.strerror}" if error.filename else error.strerror)
        bad_path = PermissionError | FileNotFoundError | FileExistsError | NotADirectoryError | IsADirectoryError
        return 2 if isinstance(error, bad_path) else 1
    if isinstance(error, MemoryError):
        complain("out of memory: try --recipe fast, or keep fewer terms with --screen N")
    else:
        complain(f"unexpected {type(error).__name__}: {error}; --verbose shows where it arose")
    return 1


def _terminate(*_: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second signal must not cut the clean-up short
    raise _Terminated


def _tune_process(spare_pandas: bool) -> None:
    """Settings that a library has no right to make, and that a short run gains much from."""
    signal.signal(signal.SIGTERM, _terminate)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # The C locale claims ASCII, but what reads cron's output understands UTF-8.
            stream.reconfigure(encoding="utf-8" if stream.encoding == "ascii" else None, errors="backslashreplace")
    logging.captureWarnings(True)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # --workers counts the threads; idle ones of BLAS would spin beside them
    gc.set_threshold(200_000, 50, 100)  # the imports make many objects and next to no cycles
    if spare_pandas and "pandas" not in sys.modules:
        import pyarrow as pa

        # On its first conversion pyarrow imports pandas, only to ask whether the input is a Series, and it
        # remembers a failure.
        sys.meta_path.insert(0, finder := _NoPandas())
        try:
            pa.array([0])
        finally:
            sys.meta_path.remove(finder)


class _NoPandas:
    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)


if __name__ == "__main__":
    sys.exit(main())
