"""How a result reaches its folder, so that an interrupted run neither looks complete nor harms an earlier result.

A run works in `_work/<name>/`. When all its files are staged there, its manifest is written beside them: from then on
the run is committed, and whoever finds it finishes moving it into place. The manifest moves last.
"""

import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pyarrow as pa

from nestmix.errors import ExecutionError, NestmixError, ResultError
from nestmix.execution.executor import Executor
from nestmix.execution.resources import usable_cores
from nestmix.results.folder import Folder
from nestmix.results.json_text import json_bytes
from nestmix.results.manifests import MANIFEST, WORK, listed_files, read_manifest

STAGED = "staged"
SET_ASIDE = "set-aside.json"
"""Marks a batch that another run has taken the place of. Its work is kept until a result is published."""
_REPLACED = "replaced.json"
_MOST_INDENTED, _MOST_WRITERS = 100, 4


def claim(out: Folder, overwrite: bool) -> None:
    """Refuse, before any work is done, a folder that the result must not go into."""
    finish_interrupted(out)
    entries = out.entries()
    if MANIFEST in entries:
        files = read_manifest(out)["files"]
        if not overwrite:
            raise ResultError(f"{out} already holds a result. Pass --overwrite to replace it, or choose another --out.")
        for name in files:
            out.has_file(name)
    elif others := [entry for entry in entries if entry != WORK and not entry.startswith(".")]:
        raise ResultError(
            f"{out} holds files that are not a nestmix result, such as {others[0]}. Choose another --out."
        )


def check_shared(executor: Executor, folder: Folder, name: str) -> None:
    """Check, before the work is done, that it can be published and that every worker can write into the folder.

    Each must see the file `name` that this process has put there.
    """
    folder.check_writable(Folder(folder.root))
    for worker, problem in executor.on_other_processes(_look_for, folder, name).items():
        if problem:
            raise ExecutionError(
                f"The worker {worker} cannot see or write {folder}: {problem} "
                "--out must be on storage that every worker reaches by the same path or URL."
            )


def _look_for(folder: Folder, name: str) -> str | None:
    """Return why this process cannot see the file or write beside it, or None if it can."""
    # A network file system can take a moment to show a new file.
    for pause in (0.0, 0.5, 2.5):
        time.sleep(pause)
        try:
            if folder.exists(name):
                folder.check_writable()
                return None
        except NestmixError as error:
            return str(error)
    return "a file written here is not there."


def publish(out: Folder, work: Folder, tables: Mapping[str, pa.Table], manifest: Mapping[str, Any]) -> None:
    """Stage the tables in `work`, commit the run, and move its files into `out`.

    `manifest["files"]` lists the tables, and the files that workers have staged.
    """
    staged = work / STAGED
    with ThreadPoolExecutor(min(usable_cores(), _MOST_WRITERS)) as writers:
        largest_first = sorted(tables, key=lambda name: -tables[name].num_rows)
        list(writers.map(lambda name: staged.write_table(name, tables[name]), largest_first))
    if missing := [name for name in manifest["files"] if not staged.exists(name)]:
        raise ResultError(
            f"The workers wrote {missing[0]} where this process cannot see it. "
            "--out must be on storage that they share."
        )
    work.write_json(_REPLACED, read_manifest(out)["files"] if out.exists(MANIFEST) else [])
    _check_movable(out, work, manifest)
    staged.write_bytes(MANIFEST, json_bytes(manifest, 1 if len(manifest.get("fits", ())) <= _MOST_INDENTED else None))
    _move_into_place(out, work, manifest["files"])


def finish_interrupted(out: Folder) -> None:
    """Move into place the files of a run that was committed but interrupted, if there is one."""
    if not out.entries():
        return
    for name in (out / WORK).entries():
        work = out / WORK / name
        if (work / STAGED).exists(MANIFEST):
            manifest = read_manifest(work / STAGED)
            _check_movable(out, work, manifest)
            _move_into_place(out, work, manifest["files"])
            return


def batches_in(out: Folder, set_aside: bool = False) -> list[str]:
    """The names of the unfinished batches; with `set_aside`, also of those that another run has replaced."""
    names = [name for name in (out / WORK).entries() if name.startswith("batch-")]
    return [name for name in names if set_aside or not (out / WORK / name).exists(SET_ASIDE)]


def has_progress(work: Folder) -> bool:
    return any(entry not in (STAGED, "batch.json") and not entry.startswith(".") for entry in work.entries())


def discard_if_empty(out: Folder, work: Folder, existed: bool) -> None:
    """After a refusal, leave nothing behind unless there is finished work to resume from."""
    if not has_progress(work):
        work.remove()
    if not (out / WORK).entries():
        out.remove(WORK)
    if not existed and not out.entries():
        out.remove()


def _replaced(work: Folder) -> list[str]:
    """Return the files of the earlier result that this run replaces."""
    return listed_files({"files": work.read_json(_REPLACED)}, str(work / _REPLACED))


def _check_movable(out: Folder, work: Folder, manifest: Mapping[str, Any]) -> None:
    """Every name is looked at before the first file is touched, so that a refusal costs nothing."""
    present = {name for name in {MANIFEST, *_replaced(work), *manifest["files"]} if out.has_file(name)}
    for name in manifest["files"]:
        if not (work / STAGED).has_file(name) and name not in present:
            raise ResultError(f"{work} is damaged: it lacks {name}. Remove that folder, and run the fit again.")


def _remove_empty_parents(out: Folder, name: str) -> None:
    while "/" in name:
        name = name.rsplit("/", 1)[0]
        if (out / name).entries():
            return
        out.remove(name)


def _move_into_place(out: Folder, work: Folder, files: list[str]) -> None:
    """Replace the earlier result by the staged files. The manifest goes first and comes last."""
    staged = work / STAGED
    out.remove(MANIFEST)
    for name in sorted(set(_replaced(work)) - set(files)):
        out.remove(name)
        _remove_empty_parents(out, name)
    for name in files:
        if staged.exists(name):
            staged.move_file(name, out)
    staged.move_file(MANIFEST, out)
    work.remove()
    if not batches_in(out):
        out.remove(WORK)
