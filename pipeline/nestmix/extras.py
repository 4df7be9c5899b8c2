"""The libraries that come with an extra, imported where they are needed."""

import importlib
from typing import Any

from nestmix.errors import NestmixError, SpecError


def import_extra(module: str, extra: str, task: str, error: type[NestmixError] = SpecError) -> Any:
    """Import a module, or raise an error that names the `task` and the `extra` which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        library = module.replace("_", "-")
        raise error(f"{task} needs {library}. Install it with: pip install 'nestmix[{extra}]'") from None
