"""`hawkes-jax read`."""

import argparse

from hawkes_jax.cli import output, source
from hawkes_jax.cli.output import print_json


def run(options: argparse.Namespace) -> None:
    events = source.read(options)
    if options.json:
        print_json(output.facts(events))
    else:
        print(output.summary(events))
