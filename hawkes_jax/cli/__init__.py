"""The `hawkes-jax` command: argument handling only. One file a subcommand."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import jax

from hawkes_jax import __version__
from hawkes_jax.cli import diagnose, fit, forecast, posterior, read, rolling, simulate, study
from hawkes_jax.cli.files import check_outputs
from hawkes_jax.errors import HawkesWarning, InputError
from hawkes_jax.estimation.summary import printable
from hawkes_jax.limits import set_limits


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="hawkes-jax", description="Events that trigger more events.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (fit, read, simulate, diagnose, forecast, posterior, study, rolling):
        name = module.__name__.rpartition(".")[2]
        # An abbreviation that works today would break when a later flag shares it.
        command = commands.add_parser(
            name, help=module.HELP, description=module.HELP, allow_abbrev=False
        )
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object")
        command.add_argument(
            "--no-cache", action="store_true", help="keep no compiled code on disk"
        )
        command.add_argument(
            "--limit",
            action="append",
            default=[],
            metavar="NAME=N",
            help="as in types=5000",
        )
        command.set_defaults(run=module.run)
    return parser


def _cache_compiled_code() -> None:
    """Compiling takes most of a small job's time, so keep its results between runs."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or home / "hawkes-jax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 2 for bad input."""
    options = _parser().parse_args(arguments)
    if options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        _cache_compiled_code()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        set_limits(**dict(x.partition("=")[::2] for x in options.limit))
        check_outputs(options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HawkesWarning)  # each result prints its own
            options.run(options)
        sys.stdout.flush()
    except InputError as error:
        print(f"hawkes-jax: error: {printable(str(error))}", file=sys.stderr)
        return 2
    except MemoryError:
        print("hawkes-jax: error: Out of memory. Use fewer events or types.", file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    return 0
