"""Work saved as it is finished, so that a killed run resumes and the parts of a job array can be pooled."""

import hashlib
import json
from dataclasses import asdict, dataclass
from typing import Any

from nestmix.batch.refits import Refit
from nestmix.batch.schemes import Formula
from nestmix.inference.record import FitRecord
from nestmix.results.files import Folder
from nestmix.results.publishing import FORMAT_VERSION, STAGED, check_version
from nestmix.spec.schema import Spec

Refits = dict[int, dict[int, Refit]]
"""By plausible value, from 0, and by replicate."""


@dataclass(frozen=True)
class SubsetFit:
    """The full-sample fits of one subset, one for each plausible value; or why there are none."""

    records: list[FitRecord]
    formula: Formula | None = None
    files: tuple[str, ...] = ()
    failure: str | None = None


def digest_of(spec: Spec) -> str:
    """Where the data lie does not count: their content has its own fingerprint."""
    content = spec.model_dump(mode="json", exclude={"data"}, exclude_defaults=True)
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Journal:
    """With no folder, nothing is saved."""

    work: Folder | None

    @property
    def staged(self) -> Folder | None:
        return self.work and self.work / STAGED

    def save(self, name: str, content: dict[str, Any]) -> None:
        if self.work:
            self.work.write_json(f"{name}.json", {"format_version": FORMAT_VERSION, **content})

    def load(self, name: str) -> dict[str, Any] | None:
        if not (self.work and self.work.exists(f"{name}.json")):
            return None
        content: dict[str, Any] = self.work.read_json(f"{name}.json")
        check_version(content, f"{self.work}/{name}.json")
        del content["format_version"]
        return content

    def save_fit(self, subset: str, fit: SubsetFit) -> None:
        self.save(f"fits/{subset}", asdict(fit))

    def load_fit(self, subset: str) -> SubsetFit | None:
        if (saved := self.load(f"fits/{subset}")) is None:
            return None
        formula = saved["formula"] and Formula(**saved["formula"])
        return SubsetFit(
            [FitRecord(**record) for record in saved["records"]], formula, tuple(saved["files"]), saved["failure"]
        )

    def save_refits(self, subset: str, value: int, refits: list[Refit]) -> None:
        name = f"replicates/{subset}/{value}-{min(refit.replicate for refit in refits)}"
        self.save(name, {"plausible_value": value, "refits": [vars(refit) for refit in refits]})

    def load_refits(self, subset: str) -> Refits:
        found: Refits = {}
        for name in (self.work / "replicates" / subset).entries() if self.work else ():
            if name.endswith(".json") and (saved := self.load(f"replicates/{subset}/{name.removesuffix('.json')}")):
                found.setdefault(saved["plausible_value"], {}).update(
                    {own["replicate"]: Refit(**own) for own in saved["refits"]}
                )
        return found
