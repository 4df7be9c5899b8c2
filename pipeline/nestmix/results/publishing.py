"""How a result reaches its folder, so that an interrupted run neither looks complete nor harms an earlier result.

A run works in `_work/<name>/`. When all its files are staged there, its manifest is written beside them: from then on
the run is committed, and whoever finds it finishes moving it into place. The manifest moves last.
"""

import time
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from nestmix.errors import ExecutionError, NestmixError, ResultError
from nestmix.execution.executor import Executor
from nestmix.results.files import Folder

FORMAT_VERSION = 1
MANIFEST, WORK, STAGED = "manifest.json", "_work", "staged"
_REPLACED = "replaced.json"


def check_version(content: Any, what: str) -> None:
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise ResultError(f"{what} was not written by nestmix: it has no format version.")
    if version > FORMAT_VERSION:
        raise ResultError(
            f"{what} has format version {version}, and this nestmix reads up to {FORMAT_VERSION}. Upgrade it."
        )


def claim(out: Folder, overwrite: bool) -> None:
    """Refuse, before any work is done, a folder that the result must not go into."""
    finish_interrupted(out)
    entries = out.entries()
    if MANIFEST in entries:
        check_version(out.read_json(MANIFEST), f"{out}/{MANIFEST}")
        if not overwrite:
            raise ResultError(f"{out} already holds a result. Pass --overwrite to replace it, or choose another --out.")
    elif others := [entry for entry in entries if entry != WORK and not entry.startswith(".")]:
        raise ResultError(
            f"{out} holds files that are not a nestmix result, such as {others[0]}. Choose another --out."
        )


def check_shared(executor: Executor, folder: Folder, name: str) -> None:
    """Workers write into the folder themselves, so each must see the file that this process has put there."""
    for worker, problem in executor.on_other_processes(_look_for, folder, name).items():
        if problem:
            raise ExecutionError(
                f"The worker {worker} cannot see {folder}: {problem} "
                "--out must be on storage that every worker reaches by the same path or URL."
            )


def _look_for(folder: Folder, name: str) -> str | None:
    # A network file system can take a moment to show a new file.
    for pause in (0.0, 0.5, 2.5):
        time.sleep(pause)
        try:
            if folder.exists(name):
                return None
        except NestmixError as error:
            return str(error)
    return "a file written here is not there."


def publish(out: Folder, work: Folder, tables: Mapping[str, pa.Table], manifest: Mapping[str, Any]) -> None:
    """`manifest["files"]` lists the tables, and the files that workers have staged."""
    staged = work / STAGED
    for name, table in tables.items():
        staged.write_table(name, table)
    if missing := [name for name in manifest["files"] if not staged.exists(name)]:
        raise ResultError(
            f"The workers wrote {missing[0]} where this process cannot see it. "
            "--out must be on storage that they share."
        )
    work.write_json(_REPLACED, out.read_json(MANIFEST).get("files", []) if out.exists(MANIFEST) else [])
    staged.write_json(MANIFEST, manifest)
    _move_into_place(out, work)


def finish_interrupted(out: Folder) -> None:
    for name in (out / WORK).entries() if out.entries() else ():
        if (out / WORK / name / STAGED).exists(MANIFEST):
            _move_into_place(out, out / WORK / name)
            return


def discard_if_empty(out: Folder, work: Folder, existed: bool) -> None:
    """After a refusal, leave nothing behind unless there is finished work to resume from."""
    if not [entry for entry in work.entries() if entry not in (STAGED, "batch.json")]:
        work.remove()
    if not (out / WORK).entries():
        out.remove(WORK)
    if not existed and not out.entries():
        out.remove()


def _move_into_place(out: Folder, work: Folder) -> None:
    staged = work / STAGED
    files = staged.read_json(MANIFEST)["files"]
    out.remove(MANIFEST)
    for name in sorted(set(work.read_json(_REPLACED)) - set(files)):
        if not name.startswith("/") and ".." not in name.split("/"):
            out.remove(name)
            while "/" in name and not (out / (name := name.rsplit("/", 1)[0])).entries():
                out.remove(name)
    for name in files:
        if staged.exists(name):
            staged.move_file(name, out)
    staged.move_file(MANIFEST, out)
    out.remove(WORK)
