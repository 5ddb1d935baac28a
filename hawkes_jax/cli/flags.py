"""The flags that several subcommands share. Each has the name and default of its argument."""

import argparse
from collections.abc import Callable
from typing import Any

from hawkes_jax.errors import InputError
from hawkes_jax.events.ties import RULES

_SHARED: dict[str, dict[str, Any]] = {
    "ties": {
        "choices": RULES,
        "default": "keep",
        "help": "for events that share a stamp (default: keep)",
    },
    "seed": {
        "type": int,
        "default": 0,
        "metavar": "N",
        "help": "for whatever is random (default: 0)",
    },
    "fixed": {
        "action": "append",
        "default": [],
        "metavar": "NAME=VALUE",
        "help": "hold a parameter",
    },
    "tied": {"choices": ("symmetric",), "help": "make the types alike, as buys and sells may be"},
    "stationary": {"action": "store_true", "help": "keep the branching ratio below 1"},
    "level": {
        "type": float,
        "default": 0.95,
        "metavar": "P",
        "help": "of the intervals (default: 0.95)",
    },
}


def add_shared(add: Callable[..., Any], *names: str) -> None:
    """Declare shared flags with the `add_argument` of a parser or a group."""
    for name in names:
        add(flag(name), **_SHARED[name])


def flag(name: str) -> str:
    """The flag of an argument, such as --time-format for time_format."""
    return "--" + name.replace("_", "-")


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The values of some flags, as keyword arguments."""
    return {name: getattr(options, name) for name in names}


def fixed_values(assignments: list[str]) -> dict[str, float]:
    """The values of --fixed, by name."""
    try:
        return {name: float(value) for name, value in (x.rsplit("=", 1) for x in assignments)}
    except ValueError:
        raise InputError("--fixed takes NAME=NUMBER, such as kernel.decay=2.") from None


def refuse_unused(options: argparse.Namespace, choice: str, only_for: dict[str, tuple]) -> None:
    """Refuse a flag that the chosen model or baseline would ignore."""
    chosen = getattr(options, choice)
    for name, kinds in only_for.items():
        if getattr(options, name) is not None and chosen not in kinds:
            raise InputError(f"{flag(name)} means nothing to {flag(choice)} {chosen}. Drop it.")
