"""The error and the warning that this package raises."""

import contextlib
import contextvars
import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator

_COLLECTED = contextvars.ContextVar[list[str] | None]("collected", default=None)


class InputError(ValueError):
    """Bad input. The message names the cause and the cure."""


class HawkesWarning(UserWarning):
    """A result that should not be trusted as it stands."""


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that takes this thread's distinct warnings, which are then not raised.

    The filters of the `warnings` module belong to the whole process, so threads that changed them
    would leave one another's changes behind.
    """
    texts: list[str] = []
    token = _COLLECTED.set(texts)
    try:
        yield texts
    finally:
        _COLLECTED.reset(token)


def warn(*texts: str) -> None:
    """Raise each text as a `HawkesWarning`, at the line that called into this package."""
    if (collected := _COLLECTED.get()) is not None:
        collected += [text for text in dict.fromkeys(texts) if text not in collected]
        return
    warn_now(*texts)


def warn_now(*texts: str) -> None:
    """The same even where warnings are being collected: for those that no result would show."""
    frame, level = sys._getframe(), 1
    inside = "hawkes_jax.", "equinox."  # the latter calls the constructors
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    for text in texts:
        warnings.warn(text, HawkesWarning, stacklevel=level)


def printable(text: str) -> str:
    """Show control characters in users' text, which a terminal would obey."""
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in text)


def options(wanted: object, known: Iterable[object], most: int = 24) -> str:
    """Return the end of an error message: the nearest known name, and the choices."""
    names = [str(name) for name in known]
    near = difflib.get_close_matches(str(wanted), names, n=1)
    listed = ", ".join(repr(name) for name in names[:most]) + (", ..." if len(names) > most else "")
    return (f"Did you mean {near[0]!r}? " if near else "") + f"Choose from {listed}."


def require_choice(argument: str, value: object, known: Iterable[str]) -> None:
    """Refuse a value that is not one of the known strings."""
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise InputError(f"{argument}={value!r} is not known. {options(value, names)}")
