"""JSON for the records of many fits, which the standard library is slow to write."""

import json
from typing import Any

from pydantic_core import PydanticSerializationError, to_json


def json_bytes(content: Any, indent: int | None = None) -> bytes:
    """Return JSON in ASCII, so that no reader need know the encoding. A dataclass is written as a mapping."""
    try:
        text = to_json(content, indent=indent, inf_nan_mode="constants")
        if text.isascii():
            return text
    except PydanticSerializationError:
        pass
    return json.dumps(content, indent=indent, default=vars).encode()
