"""`hawkes-jax rolling`."""

import argparse

from hawkes_jax.cli import flags, output, source, templates
from hawkes_jax.cli.output import print_json
from hawkes_jax.events.sample import Sample
from hawkes_jax.finance.reflexivity import rolling


def run(options: argparse.Namespace) -> None:
    fixed, events = flags.fixed_values(options.fixed), source.read(options)
    given = flags.given(options, "window", "step", "level", "tied", "ties", "seed", "stationary")
    model = templates.template(options, Sample(events))
    result = rolling(model, events, fixed=fixed, search=options.search, progress=True, **given)
    if options.out is not None:
        flags.save_rows(result, options.out)
    if options.plot is not None:
        flags.save_figure(lambda: result.plot().figure, options.plot)
    if not options.json:
        print(result.summary())
        return
    about = {"model": result.title, "n_windows": len(result.starts), "level": result.level}
    about |= {"windows": result.columns(), "warnings": result.warnings}
    print_json(about | {"data": output.facts(events)})
