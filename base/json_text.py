"""Strict JSON from results that hold NumPy arrays, infinities and NaN."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any


def json_text(document: Mapping[str, Any], default: Callable[[Any], str] | None = None) -> str:
    """One line of JSON, in which a number that is not finite is null. `default` spells what JSON cannot hold."""
    return json.dumps(_plain(document), allow_nan=False, default=default)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
