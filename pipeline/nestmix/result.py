"""The result object."""

import os
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from nestmix.errors import ResultError, suggest
from nestmix.results.display import Display, notes_of, render
from nestmix.results.files import path_name
from nestmix.results.metrics import Metric
from nestmix.results.stored import Stored


class Result:
    """A fitted model, or a batch of them. Its tables are Arrow tables with the columns of the result files."""

    def __init__(self, stored: Stored) -> None:
        self._stored = stored

    @property
    def manifest(self) -> Mapping[str, Any]:
        return self._stored.manifest

    @property
    def fit(self) -> pa.Table:
        return self._stored.table("fit")

    @property
    def estimates(self) -> pa.Table:
        return self._stored.table("estimates")

    @property
    def vcov(self) -> pa.Table:
        return self._stored.table("vcov")

    @property
    def groups(self) -> pa.Table:
        return self._stored.table("groups")

    @property
    def iterations(self) -> pa.Table:
        return self._stored.table("iterations")

    @property
    def icc(self) -> pa.Table | None:
        return self._stored.table("icc")

    @property
    def replicates(self) -> pa.Table | None:
        return self._stored.table("replicates")

    @property
    def converged(self) -> bool:
        """Whether every full-sample fit converged."""
        return all(self.fit["converged"].to_pylist())

    @property
    def notes(self) -> list[str]:
        return notes_of(self._stored)

    def effects(self, group: str) -> pa.Table:
        """The predicted random effects of a group, with their errors."""
        files = self._stored.files_under(f"effects/{path_name(group)}")
        if not files:
            known = {
                name
                for entry in self.manifest["fits"]
                for name in entry.get("effect_keys", ())
                if self._stored.spec.effects
            }
            raise ResultError(f"The result has no effects for '{group}'.{suggest(group, sorted(known))}")
        return pa.concat_tables([self._stored.read(name) for name in files])

    def summary(self, *, metric: Metric = "variance", level: float | None = None, eform: bool = False) -> str:
        """The tables that `nestmix show` prints."""
        return render(self._stored, Display(metric, level, "eform" if eform else None))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        self._stored.save(path, overwrite)

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"Note: {note}" for note in self.notes)])
