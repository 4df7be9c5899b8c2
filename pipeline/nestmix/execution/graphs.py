"""The Dask graphs that threads and clusters both run."""

import uuid
from collections.abc import Callable
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef

from nestmix.execution.parts import Call, Parts, total

Key = tuple[str | int, ...]
Graph = dict[Any, Any]
Runner = Callable[..., Any]

_FAN_IN = 4


def map_graph(run: Runner, call: Call, parts: Parts[Any]) -> tuple[Graph, list[Key]]:
    """A task `run(call, recipe, *inputs)` for each part. The call, with its arguments, stands in the graph once."""
    name = unique_name(getattr(call.function, "__name__", "task"))
    shared = (f"arguments-{name}", 0)
    graph: Graph = {shared: DataNode(shared, call)}
    keys: list[Key] = [(name, index) for index in range(len(parts))]
    for key, part in zip(keys, parts, strict=True):
        graph[key] = Task(key, run, TaskRef(shared), part.recipe, *part.inputs)
    return graph, keys


def add_tree(graph: Graph, keys: list[Key]) -> Key:
    """Extend the graph with a tree that adds up the keys' results in order; returns its root."""
    name, depth = unique_name("add"), 0
    while len(keys) > 1:
        branches = [keys[start : start + _FAN_IN] for start in range(0, len(keys), _FAN_IN)]
        keys = [(name, depth, index) for index in range(len(branches))]
        for key, branch in zip(keys, branches, strict=True):
            graph[key] = Task(key, _add_all, *map(TaskRef, branch))
        depth += 1
    return keys[0]


def unique_name(prefix: str) -> str:
    """Keys are never reused, so a cluster cannot answer from an earlier run whose files have since changed."""
    return f"{prefix.strip('_')}-{uuid.uuid4().hex}"


def _add_all(*contributions: Any) -> Any:
    return total(contributions)
