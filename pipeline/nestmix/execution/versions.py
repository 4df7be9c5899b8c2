"""What a process runs. Tasks name functions and do not carry them, so every worker must have the same nestmix."""

import functools
import hashlib
import importlib.metadata
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nestmix
from nestmix.errors import ExecutionError

SAME_EVERYWHERE = "Install the same nestmix for the scheduler, the workers and this command."
# Objects of these travel as pickles. So many leading numbers of their versions must agree.
_DIGITS_THAT_COUNT = {"python": 2, "dask": 3, "distributed": 3, "numpy": 1, "pyarrow": 1, "pydantic": 1}
PACKAGES = [name for name in _DIGITS_THAT_COUNT if name != "python"]


@functools.cache
def release() -> str:
    """The version, and a digest of the source: installs from git can differ under one version number."""
    package = Path(nestmix.__file__).parent
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{nestmix.__version__} (source {digest.hexdigest()[:8]})"


def check_release(who: str, actual: str | BaseException, expected: str) -> None:
    """Refuse a process that runs another nestmix. `actual` is its `release`, or the error from asking for that."""
    if actual == expected:
        return
    has = f"has nestmix {actual}" if isinstance(actual, str) else f"does not have nestmix, or not this one ({actual})"
    raise ExecutionError(f"{who} {has}, and this command is nestmix {expected}. {SAME_EVERYWHERE}")


def check_libraries(who: str, versions: Mapping[str, Any]) -> None:
    """Refuse a process whose libraries differ from ours. `versions` is its answer to Dask's `versions` request."""
    for name, digits in _DIGITS_THAT_COUNT.items():
        ours = platform.python_version() if name == "python" else importlib.metadata.version(name)
        theirs = versions["packages"].get(name)
        if str(theirs).split(".")[:digits] != ours.split(".")[:digits]:
            title = "Python" if name == "python" else name
            has = (
                f"has {title} {'.'.join(theirs.split('.')[:3])}" if theirs else f"does not have nestmix, or its {title}"
            )
            raise ExecutionError(
                f"{who} {has}, and this command has {title} {ours}. "
                "Use the same environment for the scheduler, the workers and this command."
            )
