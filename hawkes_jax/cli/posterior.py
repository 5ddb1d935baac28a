"""`hawkes-jax posterior`."""

import argparse
import csv
import io
import os
import re
from typing import Any

from hawkes_jax.archive import replacing
from hawkes_jax.bayes.families import decluster
from hawkes_jax.bayes.infer import posterior
from hawkes_jax.bayes.lineage import require_branching
from hawkes_jax.bayes.result import Posterior
from hawkes_jax.bayes.summary import METHODS
from hawkes_jax.cli import source, templates
from hawkes_jax.cli.output import print_json
from hawkes_jax.errors import InputError, options
from hawkes_jax.estimation.result import critical_value
from hawkes_jax.events.labels import to_cell
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import RULES
from hawkes_jax.storage.files import save

HELP = "Draw a model's parameters from their posterior, given a file of events."

_LAWS = {
    "Beta": 2,
    "Cauchy": 2,
    "Exponential": 1,
    "Gamma": 2,
    "HalfCauchy": 1,
    "HalfNormal": 1,
    "InverseGamma": 2,
    "LogNormal": 2,
    "LogUniform": 2,
    "Normal": 2,
    "Uniform": 2,
}
"""The numpyro distributions that --prior may name, with their numbers of arguments."""

_PASSED = "method", "chains", "warmup", "draws", "seed", "stationary", "tied", "ties"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)
    templates.add_arguments(parser)
    add = parser.add_argument_group("the prior").add_argument
    example = 'a numpyro distribution, as in "kernel.weight=Gamma(2,4)"'
    add("--prior", action="append", default=[], metavar="NAME=LAW", help=example)
    sparse = "a horseshoe prior on the weights"
    add("--sparse", nargs="?", type=float, const=True, default=False, metavar="SCALE", help=sparse)
    add("--stationary", action="store_true", help="rule out a branching ratio of 1 or more")
    add("--fixed", action="append", default=[], metavar="NAME=VALUE", help="hold a parameter")
    add("--tied", choices=("symmetric",), help="make the types alike")
    add = parser.add_argument_group("the sampler").add_argument
    add("--method", choices=METHODS, default="nuts", help="(default: nuts)")
    for name, default in {"chains": 4, "warmup": 500, "draws": 1000, "seed": 0}.items():
        add(f"--{name}", type=int, default=default, metavar="N", help=f"(default: {default})")
    add("--target-accept", type=float, default=0.8, metavar="P", help="(default: 0.8)")
    add("--ties", choices=RULES, default="keep", help="for shared stamps (default: keep)")
    add = parser.add_argument
    add("--level", type=float, default=0.95, metavar="P", help="of the intervals (default: 0.95)")
    add("--out", metavar="FILE", help="save the posterior, for hj.load")
    add("--families", metavar="FILE", help="write each event's likeliest parent, as CSV")


def _prior(text: str) -> tuple[str, Any]:
    """The text is parsed, and never evaluated."""
    import numpyro.distributions as dist

    match = re.fullmatch(r"(.+)=\s*(\w+)\s*\(([^()]*)\)\s*", text)
    if match is None:
        raise InputError(f'--prior takes NAME=LAW, as in "kernel.weight=Gamma(2,4)", not {text!r}.')
    name, law, arguments = match.groups()
    if law not in _LAWS:
        raise InputError(f"--prior knows no {law}. {options(law, _LAWS)}")
    try:
        numbers = [float(x) for x in arguments.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != _LAWS[law]:
        raise InputError(f"In --prior, {law} takes {_LAWS[law]} number(s), not {arguments!r}.")
    try:
        return name.strip(), getattr(dist, law)(*numbers, validate_args=True)
    except ValueError as error:
        raise InputError(f"--prior {text}: {error} Give other numbers.") from None


def run(flags: argparse.Namespace) -> None:
    critical_value(flags.level)
    for target in (flags.out, flags.families):
        source.protect(flags, target)
    if (
        flags.out
        and flags.families
        and len({*map(os.path.realpath, (flags.out, flags.families))}) < 2
    ):
        raise InputError("--out and --families name one file. Give each its own.")
    given = {"priors": dict(map(_prior, flags.prior)), "fixed": templates.fixed_values(flags.fixed)}
    given |= {name: getattr(flags, name) for name in (*_PASSED, "sparse", "target_accept")}
    events = source.read(flags)
    model = templates.template(flags, Sample(events))
    if flags.families is not None:
        require_branching(model, "--families", "Leave it out.")
    result = posterior(model, events, **given)  # type: ignore[arg-type]
    if flags.out is not None:
        save(result, flags.out)
    if flags.families is not None:
        _write_families(result, events, flags.seed, flags.families)
    if flags.json:
        print_json(_document(result, flags.level) | {"data": source.facts(events)})
    else:
        print(result.summary(flags.level))


def _write_families(result: Posterior, events: Any, seed: int, path: str) -> None:
    text, labels = io.StringIO(), result.model.labels or range(result.model.n_types)
    writer, cells = csv.writer(text, lineterminator="\n"), [to_cell(str(x)) for x in labels]
    writer.writerow(["realisation", "event", "time", "type", "immigrant", "parent", "probability"])
    for number, families in enumerate(decluster(result, events, likely=1, seed=seed)):
        name = to_cell(events[number].name or str(number))
        for event, time, kind, immigrant, *parent in families.table().itertuples():
            chance = immigrant if immigrant >= 0 else ""  # history has none
            found = parent if parent[0] >= 0 else ["", ""]
            writer.writerow([name, event, time, cells[kind], chance, *found])
    with replacing(path) as stream:
        stream.write(text.getvalue().encode())


def _document(result: Posterior, level: float) -> dict[str, Any]:
    def described(name: str) -> dict[str, Any]:
        found = {x: getattr(result, x)[name] for x in ("mean", "sd", "median", "r_hat", "ess")}
        return found | dict(zip(("low", "high"), result.interval(name, level), strict=True))

    chains, draws = result.values.shape[:2]
    return {
        "model": result.model.title,
        "method": result.method,
        "n_events": result.data.counts.sum(),
        "chains": chains,
        "draws": draws,
        "level": level,
        "converged": result.converged,
        "divergences": result.divergences,
        "warnings": result.warnings,
        "priors": result.priors,
        "parameters": {name: described(name) for name in result.draws},
        "derived": {name: described(name) for name in result.derived},
        "probability_stationary": result.probability_stationary,
    }
