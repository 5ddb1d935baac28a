"""Between objects and plain JSON values. Only classes and functions on a list are ever built."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.storage.arrays import decode_array, encode_array


def encode(value: Any, built_in: Mapping[str, Any]) -> Any:
    """Return plain JSON values. Anything but None, a number or a string gets a tag."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, np.ndarray | jax.Array):
        return encode_array(np.asarray(value))
    if isinstance(value, tuple | list):
        return [encode(item, built_in) for item in value]
    if isinstance(value, Mapping) and all(isinstance(name, str) for name in value):
        return {"names": {name: encode(item, built_in) for name, item in value.items()}}
    if dataclasses.is_dataclass(value):
        saved = [name for name, kind in built_in.items() if kind is type(value)]
        fields = {
            x.name: encode(getattr(value, x.name), built_in)
            for x in dataclasses.fields(value)
            if x.init
        }
        return ({"class": saved[0]} if saved else {"custom": type(value).__name__}) | {
            "fields": fields
        }
    if callable(value) and getattr(value, "__name__", "").isidentifier():
        return {"custom": value.__name__}
    raise InputError(
        f"{value!r} cannot be saved. A function is saved by its name alone, so define it with def."
    )


def decode(value: Any, built_in: Mapping[str, Any], custom: Mapping[str, Any]) -> Any:
    """The inverse of `encode`. Objects go through their constructors, and so through checks."""
    if isinstance(value, list):
        return tuple(decode(item, built_in, custom) for item in value)
    if not isinstance(value, dict):
        return value
    if "float" in value:
        return float(value["float"])
    if "dtype" in value:
        return decode_array(value)
    if "names" in value:
        return {name: decode(item, built_in, custom) for name, item in value["names"].items()}
    if "class" in value and value["class"] not in built_in:
        raise InputError(f"this release has no class {value['class']!r}. Upgrade hawkes_jax.")
    if "custom" in value and value["custom"] not in custom:
        raise InputError(
            f"it uses your own {value['custom']!r}, whose code is never saved. "
            "Pass that class or function, as in hj.load(path, custom=[...])."
        )
    kind = built_in[value["class"]] if "class" in value else custom[value["custom"]]
    if "fields" not in value:
        return kind
    if not dataclasses.is_dataclass(kind):
        raise ValueError(f"{kind.__name__} is not a class of models or results")
    if unknown := set(value["fields"]) - {x.name for x in dataclasses.fields(kind)}:
        raise InputError(
            f"{value.get('class') or value['custom']} has no field {min(unknown)!r} here, "
            "so the file may be from a newer release. Upgrade hawkes_jax."
        )
    build: Any = kind
    return build(**{name: decode(x, built_in, custom) for name, x in value["fields"].items()})
