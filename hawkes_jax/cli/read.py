"""`hawkes-jax read`."""

import argparse

from hawkes_jax.cli import output, source
from hawkes_jax.cli.output import print_json

HELP = "Say how a file of events is read and what it holds, without fitting anything."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    events = source.read(options)
    if options.json:
        print_json(output.facts(events))
    else:
        print(output.summary(events))
