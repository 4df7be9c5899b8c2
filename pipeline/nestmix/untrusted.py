"""Guards for folders that people pass around: results, unfinished work and saved shards.

The folder that a user names is trusted. Nothing in it is: not its links, and not what its JSON files say.
"""

import contextlib
import os
import stat
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from nestmix.errors import NestmixError


def steps_of(name: str) -> list[str]:
    """The components of a name that stays inside its folder. Any other name is a ValueError."""
    steps = name.replace(os.sep, "/").split("/")
    if "\0" in name or {"", ".", ".."}.intersection(steps):
        raise ValueError(f"{name!r} is not a name inside the folder")
    return steps


def refuse_links(root: str, name: str, error: type[NestmixError]) -> None:
    """Raise `error` unless every step from a local folder to the name is a plain file or folder, or absent."""
    path = root
    if not name:
        return
    for step in name.split("/"):
        path = os.path.join(path, step)
        try:
            mode = os.lstat(path).st_mode
        except OSError:  # whatever uses the path will say what is wrong
            return
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            kind = "a symbolic link" if stat.S_ISLNK(mode) else "a pipe or a device"
            raise error(
                f"{path} is {kind}, which could lead outside {root}. Remove it, or put a plain copy in its place."
            )


@contextlib.contextmanager
def interpreting(place: str, error: type[NestmixError], advice: str) -> Iterator[None]:
    """Turn what goes wrong in making sense of a file's content into an error that names the file."""
    try:
        yield
    except NestmixError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as problem:
        cause = f"it lacks {problem}" if isinstance(problem, KeyError) else str(problem)
        if isinstance(problem, ValidationError):
            first = problem.errors()[0]
            cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
        raise error(f"{place} is damaged: {cause[:200].rstrip('.')}. {advice}") from None


def require(condition: bool, complaint: str) -> None:
    """Raise the complaint as a ValueError, for `interpreting` to report, unless the condition holds."""
    if not condition:
        raise ValueError(complaint)


def check_types(content: Mapping[str, Any], types: Mapping[str, Any]) -> None:
    """Raise a ValueError, for `interpreting` to report, unless each key of `types` holds a value of its type."""
    for key, kind in types.items():
        try:
            _adapter(kind).validate_python(content[key], strict=True)
        except ValidationError:
            raise ValueError(f"'{key}' holds a value of the wrong type") from None


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)
