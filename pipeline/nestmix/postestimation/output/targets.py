"""Writes what a command makes to a path or URL. It appears whole or not at all, and replaces nothing unasked."""

import contextlib
import io
import os
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from nestmix.errors import ResultError
from nestmix.postestimation.output.table_files import writer_for
from nestmix.results.contents import folder_at
from nestmix.results.folder import Folder
from nestmix.storage import locate

PART = re.compile(r"part-\d+\.parquet")


@dataclass(frozen=True)
class Target:
    """A file; or, if `of_parts`, a folder of numbered files."""

    parent: Folder
    name: str
    of_parts: bool = False

    @classmethod
    def claim(cls, location: str | os.PathLike[str], overwrite: bool, parts: bool = False) -> "Target":
        """Refuses before any work is done. Where `parts` allows it, a location that ends in a slash is a folder."""
        whole, slashed = folder_at(location), os.fspath(location).endswith(("/", os.sep))
        parent, _, name = whole.location.replace(os.sep, "/").rstrip("/").rpartition("/")
        if parent.endswith(":/") or not name:
            raise ResultError(f"{whole} is the top of its storage. Name something inside it.")
        filesystem, path = locate(whole.location)
        if parts and slashed:
            if others := [entry for entry in whole.entries() if not PART.fullmatch(entry)]:
                raise ResultError(f"{whole} holds files that are not predictions, such as {others[0]}.")
            taken = bool([entry for entry in whole.entries() if whole.has_file(entry)])
        elif ((taken := whole.exists()) and filesystem.isdir(path)) or slashed:
            raise ResultError(f"{whole} is a folder. Name a file{', or end the name with a slash' * parts}.")
        if taken and not overwrite:
            raise ResultError(f"{whole} already exists. Pass --overwrite to replace it.")
        return cls(Folder(parent or "/"), name, parts and slashed)

    @classmethod
    def for_table(cls, location: str | os.PathLike[str], overwrite: bool, parts: bool = False) -> "Target":
        if not os.fspath(location).endswith(("/", os.sep)):
            writer_for(os.fspath(location))
        return cls.claim(location, overwrite, parts)

    def __str__(self) -> str:
        return str(self.parent / self.name)

    def write_table(self, table: pa.Table) -> list[str]:
        """In the format of the name's extension. Returns notes on what that format changed."""
        notes = writer_for(self.name)([table], table.schema, stream := io.BytesIO())
        self.write_bytes(stream.getvalue())
        return notes

    def write_bytes(self, content: bytes) -> None:
        self.parent.write_bytes(self.name, content)

    @contextlib.contextmanager
    def staging(self) -> Iterator[Folder]:
        """A hidden folder beside the target, which is gone afterwards."""
        staged = self.parent / f".nestmix-{uuid.uuid4().hex}"
        try:
            yield staged
        finally:
            with contextlib.suppress(ResultError):
                staged.remove()
