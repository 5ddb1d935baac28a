"""The `hawkes-jax` command: argument handling only. One file a subcommand."""

import argparse
import atexit
import contextlib
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import jax

from hawkes_jax import __version__
from hawkes_jax.cli.commands import COMMANDS
from hawkes_jax.errors import HawkesWarning, InputError, collected_warnings, printable
from hawkes_jax.limits import set_limits
from hawkes_jax.numerics import compile_cache


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hawkes-jax",
        description="Fit, test, simulate and forecast Hawkes processes and ACD models.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (add_arguments, text) in COMMANDS.items():
        # An abbreviation that works today would break when a later flag shares it.
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        add_arguments(command)
        command.add_argument(
            "--json", action="store_true", help="print the result as one JSON object"
        )
        command.add_argument(
            "--no-cache", action="store_true", help="do not keep compiled code on disk between runs"
        )
        command.add_argument(
            "--limit",
            action="append",
            default=[],
            metavar="NAME=N",
            help="change a limit on the size of a job, as in types=5000",
        )
        command.set_defaults(command=name)
    return parser


@contextlib.contextmanager
def _shown_warnings() -> Iterator[None]:
    """Each result prints its own warnings. Any others go to standard error, once each."""
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if not compile_cache.discard_if_damaged(text := str(message)) and text not in shown:
            shown.add(text)
            _tell(f"warning: {text}")

    with warnings.catch_warnings(), collected_warnings():
        warnings.filterwarnings("always", compile_cache.DAMAGED)
        warnings.simplefilter("always", HawkesWarning)
        warnings.showwarning = show
        yield


def _tell(*lines: str) -> None:
    print("hawkes-jax: " + "\n  ".join(map(printable, lines)), file=sys.stderr)


def _drop_output() -> None:
    """Or Python would try again, on its way out, to write what is left."""
    with contextlib.suppress(io.UnsupportedOperation):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _run(options: argparse.Namespace) -> None:
    """The library is loaded only here, once the arguments are known to be in order."""
    from hawkes_jax.cli.flags import check_outputs

    check_outputs(options)
    module = importlib.import_module(f"{__name__}.{options.command}")
    with _shown_warnings():
        module.run(options)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 2 for bad input."""
    if arguments is None:  # the process is ours, and Python's garbage collector takes a fifth of it
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    options = _parser().parse_args(arguments)
    if options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        with contextlib.suppress(InputError):  # the command works without a cache
            compile_cache.use_compile_cache()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        set_limits(**dict(x.partition("=")[::2] for x in options.limit))
        if "sample" in options and options.sample == (options.file is not None):
            raise InputError("Give a FILE of events, or --sample for the bundled simulated ones.")
        _run(options)
        sys.stdout.flush()
    except InputError as error:
        _tell(*f"error: {error}".split("\n  "))
        return 2
    except MemoryError:
        _tell("error: Out of memory. Use fewer events or types.")
        return 2
    except BrokenPipeError:
        _drop_output()
        return 141
    except OSError as error:  # the files that flags name raise InputError instead
        _drop_output()
        _tell(f"error: Cannot write {error.filename or 'the output'}: {error.strerror or error}.")
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
