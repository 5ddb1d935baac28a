"""Arrays as JSON values: small ones as readable lists, large ones as their bytes."""

import base64
import math
import zlib
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.limits import require_within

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
