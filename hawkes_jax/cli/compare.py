"""`hawkes-jax compare`."""

import argparse

from hawkes_jax.cli import flags, output, source, templates
from hawkes_jax.cli.commands import add_compare
from hawkes_jax.cli.output import print_json
from hawkes_jax.diagnostics.select import select
from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.compare import compared
from hawkes_jax.fitting.result import Fit
from hawkes_jax.fitting.summary import Summary, number
from hawkes_jax.storage.files import load


def run(options: argparse.Namespace) -> None:
    files = [options.file or "", *options.more_files]
    if options.time is None and all(x.lower().endswith(".json") for x in files):
        _compare_saved(options, files)
        return
    events = source.read(options)
    if options.per_duration is not None and not options.model:
        raise InputError("--covariate-columns needs an ACD among the models. Give --model.")
    models = options.model and {
        text: templates.from_words(text, options, Sample(events)) for text in options.model
    }
    result = select(events, models, progress=True, **flags.given(options, "ties", "seed"))
    if options.out is not None:
        flags.save_rows(result, options.out)
    inherited = [f"In the best fit: {text}" for text in result.best.warnings]
    if options.json:
        about = {"models": result.columns(), "n_held_out": result.n_held_out}
        print_json(
            about | {"warnings": [*result.warnings, *inherited], "data": output.facts(events)}
        )
        return
    print(output.summary(events), result.summary(), sep="\n\n")
    output.print_lines((), inherited)


def _compare_saved(options: argparse.Namespace, files: list[str]) -> None:
    for name in flags.changed(options, add_compare):
        if name not in ("file", "more_files"):
            raise InputError(f"{flags.flag(name)} does not apply to saved fits. Leave it out.")
    fits = {path: load(path) for path in files}
    for path, saved in fits.items():
        if not isinstance(saved, Fit):
            raise InputError(f"{path} holds a {type(saved).__name__}. Give files from fit --out.")
    columns = compared(fits)
    warnings = [f"In {path}: {text}" for path, x in fits.items() for text in x.warnings]
    if options.json:
        print_json(
            {"models": columns | {"title": [x.model.title for x in fits.values()]}}
            | {"warnings": warnings}
        )
        return
    table = [
        ["file", "parameters", "log-likelihood", "AIC", "ΔAIC", "BIC", "ΔBIC", "ratio", "model"]
    ]
    for k, (path, fit) in enumerate(fits.items()):
        names = "log_likelihood", "aic", "delta_aic", "bic", "delta_bic"
        heights, ratio = (f"{columns[x][k]:.2f}" for x in names), columns["branching_ratio"][k]
        table.append([path, str(fit.n_parameters), *heights, number(ratio, 4), fit.model.title])
    best = [(f"Lowest {x.upper()}", list(fits)[columns[x].argmin()]) for x in ("aic", "bic")]
    print(Summary.of("Fits of the same events", best, table, [f"Warning: {x}" for x in warnings]))
