"""Read the command line, or a ``corpus.toml``. Nothing heavy is imported here, so that ``--help`` answers at once."""

import argparse
import os
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NoReturn

from pipeline.commands.interface import COMMANDS, FLAGS, OPTIONS, PLACES, WHOLE_RUN
from pipeline.errors import InputError

_NAMED = [name for name in COMMANDS if name != WHOLE_RUN]
_EXIT_CODES = """exit codes:
  0 done   1 an unexpected fault   2 bad usage or input   3 the new model was refused
  4 some input files failed, the rest are done   75 another run holds the output"""


class Parser(argparse.ArgumentParser):
    """Reports bad usage as any other bad input: in one line."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Read the command line. Every option has an attribute, which is None if the option was not given."""
    name, rest = (argv[0], argv[1:]) if argv and argv[0] in _NAMED else (WHOLE_RUN, argv)
    parser = _parser(name)
    if not argv:
        parser.error("give --corpus or a command; to see it work, try `hierle --corpus chtc`")
    if name == WHOLE_RUN and "--version" in argv:
        from importlib.metadata import version  # slow to import

        print("hierle", version("hierle"))
        parser.exit()
    if name == WHOLE_RUN and not argv[0].startswith("-"):
        meant = f"--corpus {argv[0]}" if os.path.lexists(argv[0]) else _nearest(argv[0], _NAMED)
        parser.error(f"{argv[0]!r} is not a command" + (f" (did you mean {meant}?)" if meant else ""))
    args, unknown = parser.parse_known_args(rest, argparse.Namespace(command=name))
    if unknown:
        parser.error(_misplaced(unknown[0].split("=")[0], name))
    for option in [*PLACES, *(option for group in OPTIONS.values() for option in group)]:
        vars(args).setdefault(option.replace("-", "_"), None)
    if mistake := _wrong_combination(args):
        parser.error(mistake)
    return args


def _wrong_combination(args: argparse.Namespace) -> str | None:
    """Check the rules that involve more than one option."""
    if args.command == "compare" and len(args.models) != 2:
        return "give --model twice: the old model, then the new one"
    if args.command == "fit" and not args.corpus and not args.taxonomy:
        return "give --corpus, or to start without labels, --taxonomy"
    if args.command == "review" and args.corpus:
        if args.model or args.input:
            return "--corpus is checked by models of its own rows: leave out --model and --input, or else --corpus"
        if args.random:
            return "--random samples the rows of --input: leave it out, or give --model, --input and --rows"
    elif args.command == "review":
        if not (args.model and args.input and args.rows):
            return "give --model, --input and --rows for rows to label, or --corpus for labels to check"
        for option in ["test", "inner-labels", *OPTIONS["training"]]:
            if getattr(args, option.replace("-", "_")) is not None and not (option == "seed" and args.random):
                return f"--{option} does not apply with --input: it belongs to review --corpus"
    return None


def _parser(name: str) -> Parser:
    command = COMMANDS[name]
    prog = "hierle" if name == WHOLE_RUN else f"hierle {name}"
    usage, description = f"{prog} {command.usage} [options]", command.purpose
    if name == WHOLE_RUN:
        usage += "\n       hierle COMMAND ... (each has its own --help)"
        description += "\n\ncommands:" + "".join(f"\n  {each:<10}{COMMANDS[each].purpose}" for each in _NAMED)
    description += "\n\nexamples:" + "".join(f"\n  {prog} {example}" for example in command.examples)
    parser = Parser(
        prog, usage, description, _EXIT_CODES, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    if name == WHOLE_RUN:
        parser.add_argument("--version", action="store_true", help="show the version and exit")
    for place in _places_of(name):
        action = parser.add_argument(*FLAGS.get(place, [f"--{place}"]), **PLACES[place])
        action.required = place in command.places.split()
    for title in command.groups.split():
        group = parser.add_argument_group(title)
        for option, keywords in OPTIONS[title].items():
            group.add_argument(f"--{option}", **keywords)
    return parser


def from_config(config: Mapping[str, Any]) -> argparse.Namespace:
    """Check the keys and values of a ``corpus.toml`` by the rules of the flags that they stand for."""
    # A corpus may come from anywhere, so it has no say in which cluster is trusted, or which model is given up.
    allowed = {option: keywords for group in OPTIONS.values() for option, keywords in group.items()}
    del allowed["scheduler"], allowed["force"]
    parser, words = argparse.ArgumentParser(exit_on_error=False), []
    for key, value in config.items():
        option = key.replace("_", "-")
        if option not in allowed:
            meant = _nearest(option, list(allowed))
            raise InputError(f"{key} cannot be set here: " + (f"did you mean {meant}?" if meant else "remove it"))
        parser.add_argument(f"--{option}", **allowed[option])
        is_switch, repeats = "type" not in allowed[option], allowed[option].get("action") in ("append", "extend")
        for each in value if repeats and isinstance(value, list) else [value]:
            if isinstance(each, bool) != is_switch or isinstance(each, list | dict):
                raise InputError(f"{key} takes {'true or false' if is_switch else 'a text or number'}, not {each!r}")
            words += [f"--{option}"] * each if is_switch else [f"--{option}={each}"]
    try:
        return parser.parse_args(words)
    except argparse.ArgumentError as error:
        raise InputError(f"{str(error.argument_name).lstrip('-')}: {error.message}") from None


def options_of(command: str) -> list[str]:
    """The names of the options that a command takes, apart from where it reads and writes."""
    return [option for title in COMMANDS[command].groups.split() for option in OPTIONS[title]]


def _places_of(command: str) -> list[str]:
    return [place.strip("[]") for place in COMMANDS[command].places.split()]


def _misplaced(word: str, command: str) -> str:
    if word in _NAMED:
        return f"the command comes before the options: `hierle {word} ...`"
    option = word.removeprefix("--")
    takers = [name for name in _NAMED if option in options_of(name) or option in _places_of(name)]
    if word.startswith("--") and takers:
        return f"{word} does not apply here: it belongs to {', '.join(takers)}"
    meant = _nearest(option, options_of(command) + _places_of(command))
    return f"{word!r} is not an option" + (f" (did you mean --{meant}?)" if meant else "")


def _nearest(word: str, names: list[str]) -> str | None:
    return next(iter(get_close_matches(word, names, n=1)), None)
