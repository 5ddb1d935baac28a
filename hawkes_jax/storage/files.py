"""`save` and `load`: between objects and JSON."""

import base64
import dataclasses
import inspect
import json
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from hawkes_jax.archive import read_bytes, replacing
from hawkes_jax.errors import InputError
from hawkes_jax.limits import require_within
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import is_traced
from hawkes_jax.numerics.modules import is_ours
from hawkes_jax.parameters import unchecked
from hawkes_jax.storage.layers import of_networks
from hawkes_jax.storage.names import BUILT_IN, RESULTS

# --------------------------------------------------------------------------------------------------
# Arrays as JSON values: small ones as readable lists, large ones as their bytes.

_MOST_LISTED = 256
_DTYPES = {
    "bool",
    *(f"float{bits}" for bits in (16, 32, 64)),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}
_PROBE = 2**16  # bytes that are compressed to see whether the rest is worth it


def encode_array(array: np.ndarray) -> dict[str, Any]:
    """Every bit of an array of numbers, or the text of an array of strings."""
    about = {"shape": list(array.shape), "dtype": array.dtype.name}
    if array.dtype.kind == "U":
        return {"array": array.ravel().tolist(), **about, "dtype": "str"}
    if array.dtype.name not in _DTYPES:
        raise InputError(f"An array of {array.dtype} cannot be saved. Convert it to real numbers.")
    if array.size <= _MOST_LISTED:
        return {
            "array": [x if math.isfinite(x) else str(x) for x in array.ravel().tolist()]
        } | about
    raw = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    if len(zlib.compress(raw[:_PROBE], 1)) < 0.7 * len(raw[:_PROBE]):
        return {"deflated": base64.b64encode(zlib.compress(raw, 1)).decode()} | about
    return {"bytes": base64.b64encode(raw).decode()} | about


def decode_array(value: dict[str, Any]) -> np.ndarray:
    """The inverse of `encode_array`."""
    if value["dtype"] not in _DTYPES | {"str"}:
        raise ValueError(f"an array has the dtype {value['dtype']!r}")
    dtype = np.dtype(value["dtype"])
    if "array" in value:
        return np.array(value["array"], dtype).reshape(value["shape"])
    if "bytes" in value:
        raw = base64.b64decode(value["bytes"], validate=True)
    else:
        size = math.prod(map(int, value["shape"])) * dtype.itemsize
        cause = f"an array in it expands to {size:,} bytes"
        require_within("decompressed_bytes", size, cause, "Check where the file came from.")
        packed = base64.b64decode(value["deflated"], validate=True)
        raw = zlib.decompressobj().decompress(packed, max(size, 0) + 1)
    return np.frombuffer(raw, dtype.newbyteorder("<")).astype(dtype).reshape(value["shape"])


# --------------------------------------------------------------------------------------------------
# Between objects and plain JSON values. Only classes and functions on a list are ever built.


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
    if isinstance(value, jax.tree_util.Partial) and not (value.args or value.keywords):
        return encode(value.func, built_in)
    if saved := [name for name, known in of_networks().items() if known is value]:
        return {"function": saved[0]}
    if dataclasses.is_dataclass(value):
        layer = [name for name, kind in of_networks().items() if kind is type(value)]
        saved = [name for name, kind in built_in.items() if kind is type(value)]
        fields = {
            x.name: encode(getattr(value, x.name), built_in)
            for x in dataclasses.fields(value)
            if x.init or not _rebuilds(type(value))
        }
        name = {"class": (saved + layer)[0]} if saved + layer else {"custom": type(value).__name__}
        return name | {"fields": fields}
    if callable(value) and getattr(value, "__name__", "").isidentifier():
        return {"custom": value.__name__}
    raise InputError(
        f"{value!r} cannot be saved. A function is saved by its name alone, so define it with def."
    )


def decode(value: Any, built_in: Mapping[str, Any], custom: Mapping[str, Any]) -> Any:
    """The inverse of `encode`. Objects go through the checks of their constructors."""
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
    if "function" in value:
        return of_networks()[value["function"]]
    built_in = of_networks() | dict(built_in) if "." in value.get("class", "") else built_in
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
    fields = {name: decode(x, built_in, custom) for name, x in value["fields"].items()}
    build: Any = kind
    if _rebuilds(kind):
        return build(**fields)
    if missing := {x.name for x in dataclasses.fields(kind)} - fields.keys():
        raise InputError(
            f"{build.__name__} has a field {min(missing)!r}, which the file lacks. Open it with "
            "that class as it was then."
        )
    return _checked(unchecked(kind, **fields))


def _rebuilds(kind: Any) -> bool:
    """Whether its constructor takes its fields. That of a network takes sizes and a key."""
    if is_ours(kind) or not issubclass(kind, eqx.Module):
        return True
    try:
        fields = {x.name: None for x in dataclasses.fields(kind) if x.init}
        inspect.signature(kind.__init__).bind(None, **fields)
    except TypeError:
        return False
    return True


def _checked(module: Any) -> Any:
    """After the checks that equinox makes when a constructor ends."""
    for kind in type(module).__mro__:
        if check := vars(kind).get("__check_init__"):
            check(module)
    return module


# --------------------------------------------------------------------------------------------------
# `save` and `load`.

FORMAT, VERSION = "hawkes_jax", 2


def _checksum(content: Any) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def _is_savable(value: Any) -> bool:
    return isinstance(value, (Model, *RESULTS))


def save(result: Any, path: Any) -> None:
    """Write a model or a result as JSON. An earlier file stays whole until the new one is.

    Every digit of a model, fit, posterior or study is kept, with its warnings, labels, unit,
    windows and seed. The events are not, nor is the code of your own kernels and functions.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     hj.save(hj.Poisson(baseline=2.0), f"{folder}/model.json")
        ...     float(hj.load(f"{folder}/model.json").baseline)
        2.0
    """
    if not _is_savable(result) or is_traced(result):
        raise InputError(
            f"save takes a model or a result first, outside jit; not this {type(result).__name__}."
        )
    if isinstance(result, Model):
        result.check()
    content = encode(result, BUILT_IN)
    document = {"format": FORMAT, "version": VERSION, "checksum": _checksum(content)}
    text = json.dumps(document | {"content": content}, allow_nan=False)
    with replacing(path) as stream:
        stream.writelines([text.encode(), b"\n"])


def load(path: Any, *, custom: Sequence[Any] = ()) -> Any:
    """Read what `save` wrote, in this release or an earlier one. No code in a file is ever run.

    Args:
        custom: Your own classes and functions that the file names, such as a kernel. Those
            of `equinox.nn` and `jax.nn` need not be given.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     hj.save(hj.fit(hj.Hawkes(), hj.sample_events()), f"{folder}/fit.json")
        ...     hj.load(f"{folder}/fit.json").converged
        True
    """
    if not isinstance(custom, list | tuple) or not all(hasattr(x, "__name__") for x in custom):
        raise InputError(f"custom must be a list of classes and functions, not {custom!r}.")
    content = _content(read_bytes(path), path)
    try:
        result = decode(content, BUILT_IN, {x.__name__: x for x in custom})
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from None
    except (
        TypeError,
        ValueError,
        LookupError,
        AttributeError,
        OverflowError,
        RecursionError,
        zlib.error,
    ) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it, or save it again.") from None
    if not _is_savable(result):
        raise InputError(
            f"{path} holds neither a model nor a result. Restore it, or save it again."
        )
    return result


def _content(raw: bytes, path: Any) -> Any:
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or is not JSON ({error}). Give a file that hj.save or --out wrote."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(
            f"{path} is not a saved model or result. Give a file that hj.save or --out wrote."
        )
    version, content = document.get("version"), document.get("content")
    if type(version) is int and version > VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than this release's {VERSION}. "
            "Upgrade hawkes_jax."
        )
    # What version 1 lacks has a default, so the constructors bring it up to date.
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"{path} is damaged: its version is {version!r}. Restore it, or save it again."
        )
    if "checksum" in document and document["checksum"] != _checksum(content):
        raise InputError(
            f"{path} is damaged: its checksum does not match. Restore it; or, if you edited it "
            'on purpose, delete its "checksum".'
        )
    return content
