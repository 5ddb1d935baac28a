"""`save` and `load`."""

import json
import zlib
from collections.abc import Sequence
from typing import Any

from hawkes_jax.archive import read_bytes, replacing
from hawkes_jax.errors import InputError
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import is_traced
from hawkes_jax.storage.classes import BUILT_IN, RESULTS
from hawkes_jax.storage.codec import decode, encode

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
        custom: Your own classes and functions that the file names, such as a kernel.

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
