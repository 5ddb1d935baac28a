"""Results as strict JSON."""

import json
import math
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """Turn arrays into lists, and what is not finite into None."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if hasattr(value, "shape"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(document: dict[str, Any]) -> None:
    """Print one object."""
    print(json.dumps(plain(document), allow_nan=False))
