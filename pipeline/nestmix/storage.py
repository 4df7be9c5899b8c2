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
    if re.match(r"(s3a?|gs|gcs)://[^/]*:[^@]*@", location):
        raise DataError(f"The URL {redact(location)} has credentials in it. Give them through the environment.")
    try:
        filesystem, path = fsspec.core.url_to_fs(location)
    except (ImportError, ValueError) as error:
        raise DataError(f"Cannot open {redact(location)}: {redact(str(error))}") from None
    if isinstance(filesystem, fsspec.get_filesystem_class("file")):
        return locate(path)
    return filesystem, path


def redact(text: str) -> str:
    """Text without the user names, passwords and query strings of the URLs in it."""
    # A secret key may hold a slash; digits and a slash after the colon are a port.
    text = re.sub(r"(?<=://)([^/\s]*@|[^/\s:]*:(?!\d+/)[^\s@]*@)", "", text)
    return re.sub(r"(https?://[^\s?]*)\?\S*=\S*", r"\1", text)
