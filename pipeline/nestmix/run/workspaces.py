"""The folder in which a run saves its work. The parts of a job array share one, so no run deletes another's."""

from dataclasses import replace

from nestmix.errors import ResultError
from nestmix.results.contents import Stored
from nestmix.results.folder import Folder
from nestmix.results.manifests import WORK
from nestmix.results.publishing import SET_ASIDE, batches_in, has_progress, publish
from nestmix.run.journal import Journal, digest_of
from nestmix.spec.schema import Spec

BATCH, LABELS = "batch", "labels.parquet"


def batch_name(spec: Spec, fingerprint: int) -> str:
    return f"batch-{digest_of(spec)}-{fingerprint % 2**64:016x}"


def has_other_data(out: Folder, name: str) -> bool:
    """Whether the folder lacks this batch, but holds one of the same spec."""
    names = batches_in(out, set_aside=True)
    return name not in names and any(_same_spec(name, other) for other in names)


def open_workspace(out: Folder, name: str, overwrite: bool, is_part: bool) -> Folder:
    """The folder for this run's work. Other unfinished batches are set aside, which needs `overwrite` if begun."""
    for other in batches_in(out):
        if other != name:
            if not overwrite and has_progress(out / WORK / other):
                raise ResultError(_conflict(out, name, other, is_part))
            (out / WORK / other).write_json(SET_ASIDE, {})
    (out / WORK / name).remove(SET_ASIDE)
    return out / WORK / name


def _same_spec(name: str, other: str) -> bool:
    return other.split("-")[1] == name.split("-")[1]


def _conflict(out: Folder, name: str, other: str, is_part: bool) -> str:
    changed = "data" if _same_spec(name, other) else "spec"
    cause = f"{out} holds an unfinished batch, and the {changed} changed since it began."
    if is_part or (Journal(out / WORK / other).load(BATCH) or {}).get("parts"):
        return f"{cause} Its parts are kept. Give every part the same spec and data, or choose another --out."
    return f"{cause} Pass --overwrite to discard it and start again, or choose another --out."


def published(stored: Stored, out: Folder, work: Folder) -> Stored:
    publish(out, work, stored.held, stored.manifest)
    return replace(stored, folder=out)
