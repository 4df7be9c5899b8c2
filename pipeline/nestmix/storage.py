"""Paths and URLs, through fsspec."""

import re
from typing import Any

from nestmix.errors import DataError


def locate(location: str) -> tuple[Any, str]:
    """The file system that holds a path or URL, and the path within it."""
    import fsspec

    if "://" not in location:
        filesystem = fsspec.filesystem("file", auto_mkdir=True)
        return filesystem, filesystem._strip_protocol(location)
    try:
        filesystem, path = fsspec.core.url_to_fs(location)
    except (ImportError, ValueError) as error:
        raise DataError(f"Cannot open {redact(location)}: {redact(str(error))}") from None
    return filesystem, path


def redact(text: str) -> str:
    """Text without the user names, passwords and query strings of the URLs in it."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(https?://[^\s?]*)\?\S*=\S*", r"\1", text)
