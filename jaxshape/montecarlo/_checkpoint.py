"""A folder of finished chunks. Each is a file of its own, which is written once."""

import ast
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
from jaxshape.montecarlo._replicate import DATA, Records

_KIND = "checkpoint"
# All the chunks of a folder agree in these.
SETTINGS = "precision", "test_points", "key"


class Axes(NamedTuple):
    """What a study crosses. A scenario that was given alone has None for a name."""

    scenarios: tuple[str | None, ...]
    sizes: tuple[int, ...]
    estimators: tuple[str, ...]


class Chunk(NamedTuple):
    """Consecutive replications of one scenario and size, for some estimators."""

    scenario: str | None
    n: int
    start: int
    records: Records
    programs: dict[str, str]  # as in `Stages.digests`; earlier releases recorded none

    @property
    def stop(self) -> int:
        return self.start + len(self.records[DATA])

    @property
    def estimators(self) -> list[str]:
        return list(dict.fromkeys(key[0] for key in self.records if key))

    def until(self, stop: int) -> "Chunk":
        """Its replications that come before number `stop`."""
        count = max(stop - self.start, 0)
        return self._replace(records={key: a[:count] for key, a in self.records.items()})

    def only(self, names: Any) -> "Chunk":
        """Its records of these estimators."""
        kept = {key: a for key, a in self.records.items() if key == DATA or key[0] in names}
        return self._replace(records=kept)

    def with_name(self, name: str | None) -> "Chunk":
        """If its scenario was given alone, that takes this name."""
        return self._replace(scenario=name) if self.scenario is None else self


class Saved(NamedTuple):
    chunk: Chunk
    settings: dict[str, str]
    code: str | None
    axes: Axes  # of the call that wrote it
    named: str | None  # the name that this call gave to the folder's lone scenario


@functools.cache
def _code_digest() -> str:
    """It changes with any line of jaxshape and with JAX's version, as a fit's numbers may."""
    digest = hashlib.sha256(jax.__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def read_chunks(folder: Path) -> Iterator[Saved]:
    """Each whole chunk in a folder."""
    for path in sorted(folder.glob("n*-r*.npz")):
        try:
            header, arrays = read_archive(path)
        except DamagedFileError as error:
            warn(f"Ignoring a chunk, which is computed again if the study resumes: {error}")
            continue
        if header.get("kind") != _KIND:
            raise ValueError(f"{path} is not part of a checkpoint. Use another folder.")
        if "keys" not in header:
            header |= _migrated(header["settings"], arrays)
        records = {tuple(key): arrays[member] for member, key in header["keys"].items()}
        place = header.get("scenario"), header["n"], header["start"]
        yield Saved(
            Chunk(*place, records, header.get("programs", {})),
            {name: header["settings"].get(name) for name in SETTINGS},
            header.get("code"),
            Axes(*map(tuple, header["axes"])),
            header.get("named"),
        )


def _migrated(settings: dict[str, str], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Before format 3, estimator i had "i.risk", "i.L" and "i.status", and statistic j "i.j"."""
    sizes, names, labels = (
        ast.literal_eval(settings[name]) for name in ("sizes", "estimators", "statistics")
    )
    fields = {own: [own] for own in ("risk", "L", "status")}
    fields |= {str(j): ["statistics", label] for j, label in enumerate(labels)}
    keys = {f"{i}.{k}": [name, *own] for i, name in enumerate(names) for k, own in fields.items()}
    keys = {member: key for member, key in keys.items() if member in arrays}
    return {"keys": {"data": DATA, **keys}, "axes": ([None], sizes, names)}


class Checkpoint:
    def __init__(self, folder: Path, settings: dict[str, str], axes: Axes) -> None:
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"checkpoint {folder} cannot be written. Use another folder.")
        self.folder, self._settings, self._axes = folder, settings, axes
        # The name that a study of several scenarios gives to the lone one with which it began.
        self.named: str | None = None
        # All that a function's trace depends on, besides the function.
        kernels = jax.default_backend(), parallel_kernels.value, target.value
        self.code = " ".join(map(str, (_code_digest(), np.__version__, *kernels)))

    def chunks(self) -> Iterator[Saved]:
        """It raises if the settings of one differ."""
        for saved in read_chunks(self.folder):
            for name, now in self._settings.items():
                if saved.settings[name] != now:
                    raise self.refusal(f"{name} was {saved.settings[name]}, and is now {now}")
            yield saved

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
        keys = {str(k): key for k, key in enumerate(chunk.records)}
        header: dict[str, Any] = {"kind": _KIND, "settings": self._settings, "code": self.code}
        header |= {"keys": keys, "scenario": chunk.scenario, "n": chunk.n, "start": chunk.start}
        header |= {"programs": chunk.programs, "axes": self._axes, "named": self.named}
        # A user's names may not suit a file's.
        cell = hashlib.sha256(repr((chunk.scenario, sorted(chunk.estimators))).encode())
        path = self.folder / f"n{chunk.n}-r{chunk.start:010}-{cell.hexdigest()[:12]}.npz"
        try:
            write_archive(path, header, {k: chunk.records[key] for k, key in keys.items()})
        except OSError as error:
            error.add_note("The checkpoint's earlier chunks are intact: mend this, and run again.")
            raise

    def refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.folder} cannot be extended: {difference}. It is untouched, and "
            f"js.load({str(self.folder)!r}) gives its finished replications. Restore the settings "
            "and the release that wrote it, or start again with a new folder as the checkpoint."
        )
