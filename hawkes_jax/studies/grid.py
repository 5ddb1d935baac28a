"""From the arguments of `study` to the points of its grid, and the factors that name each."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, options
from hawkes_jax.fitting.free import base_name, positions, select
from hawkes_jax.models.base import Model, require_model
from hawkes_jax.numerics.arrays import as_count, as_floats, as_number
from hawkes_jax.parameters import entries, flatten, require_complete, unflatten
from hawkes_jax.studies.observation import Observation
from hawkes_jax.studies.result import COLUMNS

_RECORDING = tuple(x.name for x in dataclasses.fields(Observation))


@dataclasses.dataclass(frozen=True)
class Point:
    """One way to simulate and observe paths."""

    name: str | int  # of the truth
    truth: Model
    end: float | None
    count: int | None
    observe: Callable | None
    values: dict[str, Any]  # of the factors in `grid=`
    factors: dict[str, Any]  # the table's columns, but for the truth's name and the end


def is_several(given: Any) -> bool:
    """Whether an argument lists its choices."""
    return isinstance(given, Mapping | list | tuple)


def named(given: Any, argument: str, name_of: Callable[[Any], str] | None = None) -> dict[Any, Any]:
    """An argument's choices by name. Those of a list are named by `name_of`, or by position."""
    if isinstance(given, Mapping):
        items = list(given.values())
        names = [x if type(x) is int and name_of is None else str(x) for x in given]
    else:
        items = list(given) if is_several(given) else [given]
        names = list(map(name_of, items) if name_of else range(len(items)))
    if not items:
        raise InputError(f"{argument} is empty. Give one or more.")
    if len(set(names)) < len(names):
        raise InputError(
            f"In {argument}=, two of {names} have one name. Give each a name in a dictionary."
        )
    return dict(zip(names, items, strict=True))


def with_factors(function: Callable, values: dict[str, Any], skipped: int = 0) -> Callable:
    """The function, given those factors that it names after its first `skipped` arguments."""
    own = {name: values[name] for name in _taken(function, values, skipped)}
    return functools.partial(function, **own) if own else function


def _ready(function: Callable, values: dict[str, Any], subject: str, skipped: int) -> Callable:
    """`with_factors`, if the function then lacks nothing but the events and their generator."""
    ready = with_factors(function, values, skipped)
    arguments = list(inspect.signature(ready).parameters.values())
    for k, x in enumerate(arguments):
        passed = k < 2 * skipped and x.kind is not x.KEYWORD_ONLY
        if x.default is x.empty and not passed and x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL):
            raise InputError(
                f"{subject} is a function that needs {x.name!r}. List its values in grid=."
                + " A random generator must be the second argument." * skipped
            )
    return ready


def _taken(function: Callable, names: Mapping[str, Any], skipped: int) -> list[str]:
    arguments = list(inspect.signature(function).parameters.values())[skipped:] if names else []
    takes_any = any(x.kind is x.VAR_KEYWORD for x in arguments)
    return [name for name in names if takes_any or name in (x.name for x in arguments)]


def points(
    truth: Any, end: Any, count: Any, observe: Any, grid: Any, estimators: list[Callable]
) -> list[Point]:
    """Every combination of a truth, the factors of `grid`, an end, a count and an observation.

    Args:
        estimators: The user's functions, which may take factors too.
    """
    truths, levels = named(truth, "truth"), _levels(grid)
    ends, counts = _stops(end, "end", as_number), _stops(count, "count", as_count)
    observers = named(observe, "observe", _observer_name)
    for each in observers.values():
        _observer_name(each)  # refuses what is no function
    of_truths, of_observers = _differences(truths, _numbers), _differences(observers, _recording)
    found, estimated = [], {name for x in estimators for name in _taken(x, levels, 1)}
    for name, *labels in itertools.product(truths, *levels.values()):
        shown = dict(zip(levels, labels, strict=True))
        values = {factor: levels[factor][label] for factor, label in shown.items()}
        model, unused = _truth_at(truths[name], values)
        seen = _observers_at(observers, values, [x for x in unused if x not in estimated], model)
        shown |= {k: x for k, x in of_truths[name].items() if not levels}
        for last, most, label in itertools.product(ends, counts, seen):
            factors = shown | ({} if most is None else {"count": most})
            if is_several(observe):
                factors |= {"observe": label} | ({} if levels else of_observers[label])
            found.append(Point(name, model, last, most, seen[label], values, factors))
    return found


def _stops(given: Any, argument: str, convert: Callable) -> list[Any]:
    if given is None:
        return [None]
    found = [convert(x, argument) for x in np.ravel(given).tolist()]
    if not found or min(found) <= 0 or len(set(found)) < len(found):
        raise InputError(
            f"{argument} must be a positive number, or a list of different ones, not {given!r}."
        )
    return found


def _levels(grid: Any) -> dict[str, dict[Any, Any]]:
    """Each factor's values, by what the table shows for them."""
    if not isinstance(grid, Mapping | None) or not all(isinstance(x, str) for x in grid or ()):
        raise InputError(
            'grid must be a dictionary of names and lists, such as {"kernel.weight": [0.2, 0.5]}, '
            f"not {grid!r}."
        )
    found = {}
    for name, given in (grid or {}).items():
        if name in COLUMNS:
            raise InputError(
                f"A factor in grid= cannot be called {name!r}, which is a column of the table "
                "already. Rename it; or, if study has that argument, give the list there."
            )
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise InputError(f"grid[{name!r}] must be a list of values, not {given!r}.")
        listed = list(given)
        labels = [x.item() if getattr(x, "shape", None) == () else x for x in listed]
        if not all(isinstance(x, str | int | float) and x == x for x in labels):
            raise InputError(
                f"The table can show only numbers and text, and grid[{name!r}] has other values. "
                "Give each a name in a dictionary."
            )
        if not labels or len(set(labels)) < len(labels):
            raise InputError(f"grid[{name!r}] must list different values, not {given!r}.")
        values = given.values() if isinstance(given, Mapping) else labels
        found[name] = dict(zip(labels, values, strict=True))
    return found


def _truth_at(truth: Any, values: dict[str, Any]) -> tuple[Model, list[str]]:
    """The truth at these values of the factors, and the factors that it has no use for."""
    unused = list(values)
    if callable(truth) and not isinstance(truth, Model | type):
        unused = [name for name in values if name not in _taken(truth, values, 0)]
        truth = _ready(truth, values, "The truth", 0)()
    require_model(truth)
    own = [name for name in unused if base_name(name) in entries(truth)]
    if own:
        require_complete(truth)
        flat = np.array(flatten(truth))
        for name in own:
            index, value = select(positions(truth), name, truth.labels), values[name]
            if as_floats(value, f"grid[{name!r}]").shape not in ((), np.shape(index)):
                raise InputError(
                    f"Each value in grid[{name!r}] must be one number, or have the parameter's "
                    f"shape, {np.shape(index)}."
                )
            flat[index] = value
        truth = unflatten(truth, flat)
        truth.check()
    return truth, [name for name in unused if name not in own]


def _observers_at(observers: dict, values: dict[str, Any], unused: list[str], truth: Model) -> dict:
    """The observations at these values of the factors. They must take all the unused ones."""
    found: dict[Any, Callable | None] = {}
    left = set(unused)
    for label, observe in observers.items():
        if observe is None or isinstance(observe, Observation):
            own = {name: values[name] for name in _RECORDING if name in unused}
            found[label] = dataclasses.replace(observe or Observation(), **own) if own else observe
            left -= own.keys()
        else:
            found[label] = _ready(observe, values, "observe", 1)
            left -= set(_taken(observe, values, 1))
    if left:
        raise InputError(
            f"Nothing uses the factor {min(left)!r} of grid=. Make it an argument of a function "
            "given as truth, observe= or estimator=, or name a parameter of the truth or of "
            f"hj.Observation. {options(min(left), [*entries(truth), *_RECORDING])}"
        )
    return found


def _observer_name(observe: Any) -> str:
    if observe is None:
        return "as simulated"
    if isinstance(observe, Observation):
        words = [f"{k} {x:g}" for k, x in _recording(observe).items() if x and k != "jitter"]
        return ", ".join(words + ["jittered"] * observe.jitter) or "as simulated"
    if not callable(observe):
        raise InputError(f"observe must be hj.Observation(...) or a function, not {observe!r}.")
    return getattr(observe, "__name__", type(observe).__name__)


def _numbers(truth: Any) -> dict[str, Any]:
    """A model's parameters that are single numbers."""
    found = entries(truth) if isinstance(truth, Model) else {}
    given = {name: x.value for name, x in found.items() if x.value is not None}
    return {name: np.asarray(x).item() for name, x in given.items() if np.size(x) == 1}


def _recording(observe: Any) -> dict[str, Any]:
    if not isinstance(observe := observe or Observation(), Observation):
        return {}
    tick, missed = float(observe.tick or 0), float(observe.missed)
    return {"missed": missed, "tick": tick, "jitter": bool(observe.jitter)}


def _differences(choices: dict, describe: Callable[[Any], dict]) -> dict[Any, dict[str, Any]]:
    """For each choice, those numbers that all the choices have, and that tell some apart."""
    found = {label: describe(x) for label, x in choices.items()}
    names = [
        name
        for name in next(iter(found.values()))
        if name not in COLUMNS
        and all(name in x for x in found.values())
        and len({x[name] for x in found.values()}) > 1
    ]
    return {label: {name: x[name] for name in names} for label, x in found.items()}
