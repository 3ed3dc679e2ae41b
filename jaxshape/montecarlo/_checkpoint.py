"""A folder of finished chunks. Each is a file of its own, which is written once."""

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from jaxshape._base.archive import DamagedFileError, read_archive, write_archive
from jaxshape._base.warning import warn
from jaxshape.montecarlo._replicate import Records

_KIND = "checkpoint"
# How fits chose L. The first release wrote no such entry, and used the plain procedure.
_PROCEDURE = "averaged and safeguarded"


class Chunk(NamedTuple):
    n: int
    start: int
    records: Records

    @property
    def stop(self) -> int:
        return self.start + len(self.records["data"])


class Checkpoint:
    def __init__(self, folder: Path, settings: dict[str, str]) -> None:
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"checkpoint {folder} cannot be written. Use another folder.")
        self.folder, self._settings = folder, settings
        self.plain = False  # whether the chunks read so far are of the plain procedure

    def chunks(self) -> Iterator[Chunk]:
        """What is saved. Raises if it was saved under other settings."""
        procedures = set()
        for path in sorted(self.folder.glob("n*-r*.npz")):
            try:
                header, records = read_archive(path)
            except DamagedFileError as error:
                message = f"Ignoring a chunk, which is computed again if it is missing: {error}"
                warn(message)
                continue
            if header.get("kind") != _KIND:
                raise ValueError(f"{path} is not part of a checkpoint. Use another folder.")
            self._check(header["settings"])
            procedures.add(header.get("procedure"))
            if procedures not in ({None}, {_PROCEDURE}):
                raise ValueError(
                    f"{path} is from a release that chooses L otherwise than this one, or than the "
                    "rest of its checkpoint. Resume it with that release, or move it elsewhere."
                )
            self.plain = None in procedures
            yield Chunk(header["n"], header["start"], records)

    @contextlib.contextmanager
    def writer(self) -> Iterator[Callable[[Chunk], None]]:
        """A function that saves a chunk on another thread, while the caller goes on to the next.

        A failure is raised by the following call, or on leaving the context.
        """
        writing: list[Future[None]] = []

        def finish() -> None:
            if writing:
                writing.pop().result()

        def save(chunk: Chunk) -> None:
            finish()
            writing.append(thread.submit(self._save, chunk))

        with ThreadPoolExecutor(1) as thread:
            try:
                yield save
            finally:
                finish()

    def _save(self, chunk: Chunk) -> None:
        header = {"kind": _KIND, "settings": self._settings, "n": chunk.n, "start": chunk.start}
        header |= {} if self.plain else {"procedure": _PROCEDURE}
        path = self.folder / f"n{chunk.n}-r{chunk.start:010}.npz"
        try:
            write_archive(path, header, chunk.records)
        except OSError as error:
            error.add_note("The checkpoint's earlier chunks are intact: mend this, and run again.")
            raise

    def refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.folder} is of another study: {difference}. "
            "Restore its settings, or use a new folder."
        )

    def _check(self, saved: dict[str, str]) -> None:
        for path in self._settings | saved:
            was, now = (settings.get(path, "unset") for settings in (saved, self._settings))
            if was != now:
                raise self.refusal(f"{path} was {was}, and is now {now}")
