"""`hawkes-jax posterior`."""

import argparse
import re
from collections.abc import Iterator
from typing import Any

from hawkes_jax import errors
from hawkes_jax.archive import to_cell
from hawkes_jax.bayes.families import decluster
from hawkes_jax.bayes.infer import posterior
from hawkes_jax.bayes.parents import require_branching
from hawkes_jax.bayes.result import Posterior
from hawkes_jax.cli import flags, output, source, templates
from hawkes_jax.cli.output import as_csv, print_json
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.result import critical_value
from hawkes_jax.storage.files import save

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

_PRIOR = "sparse", "edge_density", "stationary", "tied"
_SAMPLER = "method", "chains", "warmup", "draws", "target_accept", "ties", "tick", "seed"


def _prior(text: str) -> tuple[str, Any]:
    """The text is parsed, and never evaluated."""
    import numpyro.distributions as dist

    match = re.fullmatch(r"(.+)=\s*(\w+)\s*\(([^()]*)\)\s*", text)
    if match is None:
        raise InputError(f'--prior takes NAME=LAW, as in "kernel.weight=Gamma(2,4)", not {text!r}.')
    name, law, arguments = match.groups()
    if law not in _LAWS:
        raise InputError(
            f"--prior knows no distribution called {law}. {errors.options(law, _LAWS)}"
        )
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


def run(options: argparse.Namespace) -> None:
    critical_value(options.level)
    priors, fixed = dict(map(_prior, options.prior)), flags.fixed_values(options.fixed)
    events = source.read(options)
    model = templates.template(options, Sample(events))
    if options.families is not None:
        require_branching(model, "--families", "Leave it out.")
    given = flags.given(options, *_PRIOR, *_SAMPLER)
    result = posterior(model, events, priors=priors, fixed=fixed, **given)
    if options.out is not None:
        save(result, options.out)
    if options.families is not None:
        flags.save_text(as_csv(_family_rows(result, events, options.seed)), options.families)
    if options.json:
        print_json(_document(result, options.level) | {"data": output.facts(events)})
    else:
        print(result.summary(options.level))


def _family_rows(result: Posterior, events: list[Events], seed: int) -> Iterator[list[Any]]:
    cells = [to_cell(str(x)) for x in result.model.labels or range(result.model.n_types)]
    yield ["realisation", "event", "time", "type", "immigrant", "parent", "probability"]
    for number, families in enumerate(decluster(result, events, likely=1, seed=seed)):
        name = to_cell(events[number].name or str(number))
        for event, time, kind, immigrant, *parent in families.table().itertuples():
            chance = immigrant if immigrant >= 0 else ""  # history has none
            found = parent if parent[0] >= 0 else ["", ""]
            yield [name, event, time, cells[kind], chance, *found]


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
        "edges": result.edges(level).to_dict("records") if result.model.parts else None,
    }
