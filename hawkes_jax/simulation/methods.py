"""The methods by name, and the choice among them."""

from typing import Any

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.simulation.ancestors import ANCESTORS
from hawkes_jax.simulation.cluster import CLUSTER
from hawkes_jax.simulation.dassios_zhao import DASSIOS_ZHAO, one_exponential
from hawkes_jax.simulation.inverse import INVERSE
from hawkes_jax.simulation.moller_rasmussen import MOLLER_RASMUSSEN
from hawkes_jax.simulation.order import Method
from hawkes_jax.simulation.thinning import LEWIS_SHEDLER, OGATA

METHODS: dict[str, Method] = {
    "dassios-zhao": DASSIOS_ZHAO,
    "ogata": OGATA,
    "lewis-shedler": LEWIS_SHEDLER,
    "inverse": INVERSE,
    "cluster": CLUSTER,
    "moller-rasmussen": MOLLER_RASMUSSEN,
    "ancestors": ANCESTORS,
}
STATIONARY = "moller-rasmussen", "ancestors"


def choose(model: Any, name: str | None, stationary: bool) -> str:
    """The method asked for, if it can simulate the model; by default, the fastest that can."""
    usual = "ogata" if model.thins else "inverse"
    if one_exponential(model):
        usual = "dassios-zhao"
    elif model.branches and not model.finite_state:
        usual = "cluster"
    if name is None:
        name = STATIONARY[usual != "dassios-zhao"] if stationary else usual
    require_choice("method", name, METHODS)
    if stationary and name not in STATIONARY:
        raise InputError(f"method={name!r} has no stationary start. Use one of {STATIONARY}.")
    if reason := METHODS[name].refusal(model):
        cure = f'Use method="{usual}".'
        if name in STATIONARY:
            cure = "Start earlier, and keep the early events as history."
            cure = cure if ANCESTORS.refusal(model) else 'Use method="ancestors".'
        what = "has no stationary start for" if name in STATIONARY else "cannot simulate"
        raise InputError(f'method="{name}" {what} {model.title}: {reason}. {cure}')
    return name
