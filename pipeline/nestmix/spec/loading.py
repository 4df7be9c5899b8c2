"""A spec from a YAML file or a mapping, with errors that give the line and the nearest valid key."""

import os
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from nestmix.errors import SpecError, suggest
from nestmix.spec.rules import check_rules
from nestmix.spec.schema import Spec
from nestmix.spec.yaml_text import Lines, read_yaml

SpecLike = str | os.PathLike[str] | Mapping[str, Any] | Spec


def load_spec(spec: SpecLike) -> Spec:
    """The checked spec. Paths in a file are made relative to that file, those in a mapping to the working folder."""
    if isinstance(spec, Spec):
        return spec
    if isinstance(spec, Mapping):
        return _anchored(validate_spec(spec), Path.cwd())
    path = Path(spec)
    content, lines = read_yaml(path)
    if not isinstance(content, dict):
        raise SpecError(f"{path} must hold keys and values, such as 'data:' and 'formula:'.")
    return _anchored(validate_spec(content, lines, str(path)), path.absolute().parent)


def validate_spec(content: Mapping[str, Any], lines: Lines | None = None, origin: str = "The spec") -> Spec:
    content = dict(content)
    if "data" in content:
        listed = content["data"] if isinstance(content["data"], list | tuple) else [content["data"]]
        content["data"] = [os.fspath(item) if isinstance(item, os.PathLike) else item for item in listed]
    spec = validate(Spec, content, lines or {}, origin)
    check_rules(spec)
    return spec


_Model = typing.TypeVar("_Model", bound=BaseModel)


def validate(model: type[_Model], content: Mapping[str, Any], lines: Lines, origin: str) -> _Model:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and a union reports each of its members: tell the most specific.
        problem = max(error.errors(), key=lambda item: (item["type"] == "extra_forbidden", len(item["loc"])))
        raise SpecError(_explain(model, content, problem, lines, origin)) from None


def _explain(model: type[BaseModel], content: Any, problem: Mapping[str, Any], lines: Lines, origin: str) -> str:
    path: list[str | int] = []
    for step in problem["loc"]:
        if (isinstance(content, Mapping) and step in content) or (isinstance(content, list) and isinstance(step, int)):
            if isinstance(step, str) and step in model.model_fields:
                model = _section_in(model.model_fields[step].annotation) or model
            path.append(step)
            content = content[step]  # type: ignore[index]
    place = f"{origin}, line {lines[tuple(path)]}" if tuple(path) in lines else origin
    key = ".".join(map(str, path))
    if problem["type"] == "extra_forbidden":
        return f"{place}: unknown key '{key}'.{suggest(str(path[-1]), model.model_fields)}"
    if problem["type"] == "missing":
        return f"{place}: the key '{'.'.join(map(str, [*path, problem['loc'][-1]]))}' is required."
    message = problem["msg"].removeprefix("Value error, ").replace("valid tuple", "list")
    return f"{place}: '{key}' is {repr(content)[:80]}: {message[0].lower()}{message[1:]}."


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)


def anchor(location: str, folder: Path) -> str:
    """A URL as it is; a path made absolute."""
    return location if "://" in location else str(folder / os.path.expanduser(location))


def _anchored(spec: Spec, folder: Path) -> Spec:
    changes: dict[str, Any] = {"data": tuple(anchor(location, folder) for location in spec.data)}
    if isinstance(spec.optimizer.start, str):
        changes["optimizer"] = spec.optimizer.model_copy(update={"start": anchor(spec.optimizer.start, folder)})
    return spec.model_copy(update=changes)
