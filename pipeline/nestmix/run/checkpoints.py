"""The estimates of a long fit, saved as it goes, from which an interrupted one resumes."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

from nestmix.estimation.fitting import Start
from nestmix.estimation.preparation.prepare import Prepared
from nestmix.run.journal import Journal

log = logging.getLogger("nestmix")

_SECONDS_BETWEEN_CHECKPOINTS = 1.0


def checkpointed(start: Start, journal: Journal, name: str, prepared: Prepared) -> Start:
    """The start with a checkpoint saver, and moved to where an interrupted run on the same data had got to."""
    fingerprint = prepared.batch.censuses.fingerprints[0]
    saved = journal.load(f"checkpoints/{name}")
    if saved and saved["fingerprint"] == fingerprint:
        log.info("Resuming from the checkpoint of an interrupted run")
        start = Start(saved["estimates"], strict=False)
    elif saved:
        log.info("The data have changed since the checkpoint, so the fit starts afresh")
    return replace(start, save=_saver(journal, f"checkpoints/{name}", fingerprint))


def _saver(journal: Journal, name: str, fingerprint: str) -> Callable[[dict[str, float]], None]:
    """A function that saves estimates in the journal under `name`, at most once a second."""
    due = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS

    def save(estimates: dict[str, float]) -> None:
        nonlocal due
        if time.monotonic() >= due:
            journal.save(name, {"fingerprint": fingerprint, "estimates": estimates})
            due = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS

    return save
