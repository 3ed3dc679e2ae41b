"""Named arrays and a JSON header in one file: atomic, versioned, and free of pickles.

The file is an uncompressed zip, so `numpy.load` opens it. Its first member is the header.
"""

import io
import json
import math
import os
import secrets
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxshape._io.version import __version__

# The format that is written. Every earlier one is read too.
FORMAT_VERSION = 3
_HEADER = "jaxshape.json"
_SIGNATURE, _NAME_OFFSET = b"PK\x03\x04", 30


class DamagedFileError(ValueError):
    """The file is one of ours, but cut short or corrupt."""

    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(f"{path} is truncated or damaged ({cause}). Restore it from a copy.")


def stamp() -> dict[str, Any]:
    """The part of a header that says what wrote it."""
    return {"version": FORMAT_VERSION, "written_by": __version__}


def check_format(header: Mapping[str, Any], source: object) -> None:
    if header["version"] > FORMAT_VERSION:
        raise ValueError(
            f"{source} is in format {header['version']}, from a newer jaxshape. This one reads up "
            f"to format {FORMAT_VERSION}: upgrade it."
        )


def write_archive(path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Replace `path` all at once. After a failure or a kill it holds what it held before."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    text = json.dumps({**stamp(), "arrays": list(arrays), **header})
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_HEADER), text)
                for name, array in arrays.items():
                    with archive.open(
                        zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True
                    ) as member:
                        np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. Memory is bounded by the file's real size, not by its claims."""
    with open(path, "rb") as file:
        _check_signature(path, file.read(_NAME_OFFSET + len(_HEADER)))
        file.seek(0)
        content = file.read()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
            if any(m.compress_type != zipfile.ZIP_STORED for m in members):
                raise ValueError("a member is compressed")
            if sum(max(m.file_size, m.compress_size) for m in members) > len(content):
                raise ValueError("its members claim more bytes than it has")
            header = json.loads(archive.read(_HEADER))
            newer = header["version"] > FORMAT_VERSION
            arrays = (
                {} if newer else {n: _array(archive.read(f"{n}.npy")) for n in header["arrays"]}
            )
    except MemoryError:
        raise
    except Exception as error:  # Between them, zipfile, json and NumPy raise a dozen kinds.
        raise DamagedFileError(path, error) from error
    check_format(header, path)
    return header, arrays


def _check_signature(path: Path, start: bytes) -> None:
    if start and not any(start):
        raise DamagedFileError(path, "it begins with zeros, as after a power cut")
    signature, name = start[: len(_SIGNATURE)], start[_NAME_OFFSET:]
    if not (_SIGNATURE.startswith(signature) and _HEADER.encode().startswith(name)):
        raise ValueError(f"{path} is not a jaxshape file. Only what jaxshape saved can be loaded.")


def _array(content: bytes) -> np.ndarray:
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"an array has type {dtype}")
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError("an array's shape does not match its size")
    array = np.frombuffer(content, dtype, offset=stream.tell())
    return array.reshape(shape, order="F" if fortran else "C").astype(dtype.newbyteorder("="))
