"""Stated limits on the size of a job, past which it is refused before it exhausts the machine."""

import os

from hawkes_jax.errors import InputError, require_choice

DEFAULTS = {
    "types": 1_000,
    "parameters": 250_000,
    "joint_parameters": 4_000,
    "baseline_levels": 512,
    "simulated_events": 100_000_000,
    "paths": 100_000_000,
    "estimates": 1_000_000_000,
    "refits": 1_000_000,
    "pairs": 10_000_000_000,
    "decompressed_bytes": 2_000_000_000,
}


def _variable(name: str) -> str:
    return f"HAWKES_JAX_MAX_{name.upper()}"


def _whole(value: object, name: str) -> int:
    try:
        number = float(str(value))
    except ValueError:
        number = 0.0
    if not (number >= 1 and number.is_integer()):
        raise InputError(f"{name} must be a whole number, 1 or more, such as 5e9; not {value!r}.")
    return int(number)


def limit(name: str) -> int:
    """The limit that is in force."""
    return _whole(os.environ.get(_variable(name)) or DEFAULTS[name], _variable(name))


def how_to_raise(name: str) -> str:
    """The end of a refusal."""
    return f"To raise the limit, call hj.set_limits({name}=N) or give --limit {name}=N."


def require_within(name: str, size: float, cause: str, cure: str) -> None:
    """Refuse a `size` above the limit. `cause` states the size, and `cure` is a sentence."""
    if size > limit(name):
        raise InputError(f"{cause}, and the limit is {limit(name):,}. {cure} {how_to_raise(name)}")


def set_limits(**changes: float | str | None) -> dict[str, int]:
    """Change limits by name, and return all that are then in force. None restores a default.

    The limits are `types`, `parameters` (in a fitted model), `joint_parameters` (that must be
    fitted together), `baseline_levels` (fitted for one type), `simulated_events` (held at once),
    `paths` (of one simulation), `estimates` (numbers that a study keeps), `refits` (of a
    bootstrap), `pairs` (of events, with `exact=True`) and `decompressed_bytes` (of one file). Each
    is kept in an environment variable such as HAWKES_JAX_MAX_TYPES, so processes that start later
    inherit it.

    Example:
        >>> hj.set_limits(types=5000)["types"], hj.set_limits(types=None)["types"]
        (5000, 1000)
    """
    for name in changes:
        require_choice("limit", name, DEFAULTS)
    checked = {name: None if x is None else _whole(x, name) for name, x in changes.items()}
    for name, value in checked.items():
        if value is None:
            os.environ.pop(_variable(name), None)
        else:
            os.environ[_variable(name)] = str(value)
    return {name: limit(name) for name in DEFAULTS}
