"""The command line: what all commands share. Each command is a module of this package."""

import argparse
import contextlib
import importlib
import os
import sys
import textwrap
from collections.abc import Sequence
from typing import Any, NoReturn

from sparsetile import __version__
from sparsetile.cli.output import only_json, print_json
from sparsetile.kernels.backend.switch import JitDisabled

# Each names a module here that defines SUMMARY, EXAMPLE, add_arguments(parser) and run(args).
COMMANDS: list[str] = [
    # One line a command, in the order of --help.
    "solve",
    "bench",
    "inspect",
    "partition",
]

_MISTAKE = 2
_INTERRUPTED = 130  # as shells report SIGINT and SIGPIPE
_BROKEN_PIPE = 141

_EXIT_CODES = """\
exit codes:
  0    success
  1    the solver did not converge, or a check failed
  2    bad arguments or input
  130  interrupted"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if sys.stderr is None:  # it is closed, and `print` would fall back on standard output
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    try:
        code = _run(arguments)
        sys.stdout.flush()  # so that a closed pipe shows here, and not while Python shuts down
    except KeyboardInterrupt:
        print("sparsetile: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return _BROKEN_PIPE
    except OSError as error:  # standard output is on a full disk
        _discard_output()
        return _report(error, as_json=False)
    return code


def _run(arguments: list[str]) -> int:
    try:
        args = _parser().parse_args(arguments)
        with only_json() if args.json else contextlib.nullcontext():
            return _command(args.command).run(args)
    except SystemExit as stop:  # how argparse ends --help and --version
        if not isinstance(stop.code, int):
            raise
        return stop.code
    except BrokenPipeError:
        raise
    except (ValueError, OSError, ImportError, MemoryError, JitDisabled) as error:
        return _report(error, as_json="--json" in arguments)


def _command(name: str) -> Any:
    return importlib.import_module(f"{__name__}.{name}")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sparsetile",
        description="Sparse tiling for iterative solver loops.",
        epilog=f"`sparsetile COMMAND --help` shows an example.\n\n{_EXIT_CODES}",
    )
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", title="commands", required=True)
    for name in COMMANDS:
        command = _command(name)
        example = textwrap.indent(textwrap.dedent(command.EXAMPLE).strip("\n"), "  ")
        options = commands.add_parser(
            name,
            help=command.SUMMARY.replace("%", "%%"),
            description=textwrap.fill(command.SUMMARY, 78),
            epilog=f"example:\n{example}\n\n{_EXIT_CODES}",
        )
        command.add_arguments(options)
        options.add_argument("--quiet", action="store_true", help="show no progress")
        options.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation in a script would break when a later version adds an option.
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings
        )

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see `{self.prog} --help`)")


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print("sparsetile", __version__)  # argparse's own action would hide a closed pipe
        parser.exit()


def _report(error: Exception, as_json: bool) -> int:
    message = " ".join(filter(None, map(str.strip, _describe(error).splitlines())))
    print(f"sparsetile: error: {message}", file=sys.stderr)
    if as_json:
        print_json({"error": message})
    return _MISTAKE


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return f"out of memory: {error}".removesuffix(": ")
    return str(error) or type(error).__name__


def _discard_output() -> None:
    """Python flushes standard output once more as it exits, and would complain."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
