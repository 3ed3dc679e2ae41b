"""A folder of finished chunks. Each is a file of its own, which is written once."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshape._compile.dispatch import parallel_kernels, target
from jaxshape._io.archive import DamagedFileError, read_archive, write_archive
from jaxshape._io.warning import warn
from jaxshape.montecarlo._replicate import Records

_KIND = "checkpoint"


class Chunk(NamedTuple):
    n: int
    start: int
    records: Records
    programs: dict[str, str]  # as in `Job.programs`; earlier releases recorded none

    @property
    def stop(self) -> int:
        return self.start + len(self.records["data"])

    def until(self, stop: int) -> "Chunk":
        """Its replications that come before number `stop`."""
        count = max(stop - self.start, 0)
        return self._replace(records={name: a[:count] for name, a in self.records.items()})


@functools.cache
def _code_digest() -> str:
    """It changes with any line of jaxshape and with JAX's version, as a fit's numbers may."""
    digest = hashlib.sha256(jax.__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def read_chunks(folder: Path) -> Iterator[tuple[dict[str, Any], Chunk]]:
    """Each whole chunk in a folder, after its header."""
    for path in sorted(folder.glob("n*-r*.npz")):
        try:
            header, records = read_archive(path)
        except DamagedFileError as error:
            warn(f"Ignoring a chunk, which is computed again if the study resumes: {error}")
            continue
        if header.get("kind") != _KIND:
            raise ValueError(f"{path} is not part of a checkpoint. Use another folder.")
        yield header, Chunk(header["n"], header["start"], records, header.get("programs", {}))


class Checkpoint:
    def __init__(self, folder: Path, settings: dict[str, str]) -> None:
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"checkpoint {folder} cannot be written. Use another folder.")
        self.folder, self._settings, self._written = folder, settings, settings
        # All that a function's trace depends on, besides the function.
        kernels = jax.default_backend(), parallel_kernels.value, target.value
        self._code = " ".join(map(str, (_code_digest(), np.__version__, *kernels)))

    def chunks(self) -> Iterator[tuple[Chunk, bool]]:
        """Each saved chunk, and whether it was traced as today. Raises if its settings differ."""
        for header, chunk in read_chunks(self.folder):
            self._check(header["settings"])
            # Earlier releases recorded more, and all of a folder's chunks must agree.
            self._written = header["settings"]
            yield chunk, header.get("code") == self._code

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
        header = {"kind": _KIND, "settings": self._written, "n": chunk.n, "start": chunk.start}
        header |= {"code": self._code, "programs": chunk.programs}
        path = self.folder / f"n{chunk.n}-r{chunk.start:010}.npz"
        try:
            write_archive(path, header, chunk.records)
        except OSError as error:
            error.add_note("The checkpoint's earlier chunks are intact: mend this, and run again.")
            raise

    def refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.folder} cannot be extended: {difference}. It is untouched, and "
            f"js.load({str(self.folder)!r}) gives its finished replications. Restore the settings "
            "and the release that wrote it, or start again with a new folder as the checkpoint."
        )

    def _check(self, saved: dict[str, str]) -> None:
        for name, now in self._settings.items():
            if saved.get(name) != now:
                raise self.refusal(f"{name} was {saved.get(name)}, and is now {now}")
