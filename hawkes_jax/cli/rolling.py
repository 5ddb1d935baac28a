"""`hawkes-jax rolling`."""

import argparse
import csv
import io
from pathlib import Path

from hawkes_jax.archive import replacing
from hawkes_jax.cli import estimated, source, templates
from hawkes_jax.cli.output import plain, print_json
from hawkes_jax.errors import InputError
from hawkes_jax.events.labels import to_cell
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import RULES
from hawkes_jax.finance.reflexivity import rolling
from hawkes_jax.finance.rolling_result import Rolling
from hawkes_jax.storage.files import save

HELP = "Fit a model in rolling windows, to follow its branching ratio through time."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)
    templates.add_arguments(parser)
    add = parser.add_argument_group("the windows and their fits").add_argument
    add("--window", type=float, required=True, metavar="T", help="in the unit of the results")
    add("--step", type=float, metavar="T", help="between their starts (default: the window)")
    add("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")
    add("--ties", choices=RULES, default="keep", help="for shared stamps (default: keep)")
    add("--seed", type=int, default=0, help="for --ties jitter (default: 0)")
    add("--fixed", action="append", default=[], metavar="NAME=VALUE", help="hold a parameter")
    add("--tied", choices=("symmetric",), help="make the types alike")
    add("--stationary", action="store_true", help="keep each branching ratio below 1")
    parser.add_argument("--plot", metavar="FILE", help="draw the ratio: png, svg or pdf")
    parser.add_argument(
        "--out", metavar="FILE", help="a table if it ends in .csv, else for hj.load"
    )


def _write_table(result: Rolling, path: str) -> None:
    columns, text = plain(result.columns()), io.StringIO()
    columns["realisation"] = [to_cell(name) for name in columns["realisation"]]
    csv.writer(text, lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])
    with replacing(path) as stream:
        stream.write(text.getvalue().encode())


def run(options: argparse.Namespace) -> None:
    for path in (options.plot, options.out):
        source.protect(options, path)
    if options.plot is not None:
        if Path(options.plot).suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError("--plot must end in .png, .svg or .pdf.")
        if options.out is not None and Path(options.out).resolve() == Path(options.plot).resolve():
            raise InputError("--plot and --out name one file. Give each its own.")
    fixed, events = templates.fixed_values(options.fixed), source.read(options)
    names = "window", "step", "level", "tied", "ties", "seed", "stationary"
    given = {name: getattr(options, name) for name in names}
    model = templates.template(options, Sample(events))
    result = rolling(model, events, fixed=fixed, progress=True, **given)
    if options.out is not None:
        (_write_table if options.out.lower().endswith(".csv") else save)(result, options.out)
    if options.plot is not None:
        estimated.save_figure(lambda: result.plot().figure, options.plot)
    if not options.json:
        print(result.summary())
        return
    about = {"model": result.title, "n_windows": len(result.starts), "level": result.level}
    about |= {"windows": result.columns(), "warnings": result.warnings}
    print_json(about | {"data": source.facts(events)})
