"""Saving and loading fits, inferences, densities and studies."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxshape._base.units import Wide
from jaxshape._compile.tracing import is_traced, working_dtype
from jaxshape._io.archive import DamagedFileError, read_archive, write_archive
from jaxshape.inference._result import Inference
from jaxshape.interop._own_classes import OwnClassError, read_classes
from jaxshape.interop._records import decode, encode
from jaxshape.montecarlo._results import finished_study
from jaxshape.montecarlo._study import Study
from jaxshape.results._density import Density
from jaxshape.results._fit import Fit
from jaxshape.results._prediction import evaluate

KINDS: dict[str, type] = {"fit": Fit, "inference": Inference, "density": Density, "study": Study}


def save(path: str | os.PathLike[str], result: Fit | Inference | Density | Study) -> None:
    """Write a fit, an inference, a density, a batch of any, or a study. No file is half written.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     js.save(f"{folder}/fit.npz", js.fit([0, 1], [0, 2], L=0))
    ...     float(js.load(f"{folder}/fit.npz")(0.5))
    1.0
    """
    kind = next((name for name, cls in KINDS.items() if isinstance(result, cls)), None)
    if kind is None:
        raise TypeError(
            "save(path, result) takes a fit, an inference, a density or a study, not "
            f"{type(result).__name__}."
        )
    if is_traced(result):
        raise TypeError("A traced result has no values yet. Save it outside jit, vmap and grad.")
    arrays: dict[str, np.ndarray] = {}
    write_archive(Path(path), {"kind": kind, "content": encode(result, arrays)}, arrays)


def load(path: str | os.PathLike[str], classes: type | Iterable[type] = ()) -> Any:
    """Read what `save` wrote, in this release or an earlier one. No code in the file is run.

    The folder of a checkpoint gives a `Study` of the replications that it has finished.

    A float64 fit needs `jax_enable_x64`; without it this raises, and does not round.

    Args:
        classes: The class of each shape or loss of your own that the file holds. A `NamedTuple` or
            dataclass of the same module, such as your shape's curve, need not be given.

    >>> js.load(js.__file__)
    Traceback (most recent call last):
    ValueError: ... is not a jaxshape file. Only what jaxshape saved can be loaded.
    """
    path = Path(path)
    if path.is_dir():
        return finished_study(path)
    header, arrays = read_archive(path)
    kind = header.get("kind")
    if kind == "checkpoint":
        raise ValueError(
            f"{path} is part of a checkpoint. Pass its folder to js.load or js.simulate."
        )
    classes = read_classes(classes)
    placed = as_in_use(kind, arrays, path)
    try:
        result = decode(header["content"], placed, classes=classes)
        _check_whole(result, KINDS[str(kind)])
    except (MemoryError, OwnClassError):
        raise
    except Exception as error:  # Whatever a wrong tree trips over, the cause is the same.
        raise DamagedFileError(path, f"{type(error).__name__}: {error}") from error
    return result


def as_in_use(kind: Any, arrays: dict[str, np.ndarray], source: object) -> dict[str, Any]:
    """Stored arrays as a result of this kind holds them: a study's in NumPy, and others in JAX."""
    if kind == "study":
        return arrays
    if working_dtype() != np.float64 and any(a.dtype == np.float64 for a in arrays.values()):
        raise ValueError(
            f"{source} holds float64, which JAX would round to float32. Before loading it, call "
            "jax.config.update('jax_enable_x64', True). For worker processes, set JAX_ENABLE_X64=1."
        )
    return jax.device_put(arrays)


def _check_whole(result: Any, cls: type) -> None:
    """Raise unless the parts fit together. Tracing a prediction shows that without running it."""
    if not isinstance(result, cls):
        raise TypeError(f"it holds no {cls.__name__}")
    if isinstance(result, Study):
        cells = *([len(result.scenarios)] if result.scenarios else []), len(result.sizes)
        if {flags.shape[:-1] for flags in result.failed.values()} != {cells}:
            raise ValueError("its arrays do not match its sizes")
        return
    if isinstance(result, Inference):
        _check_whole(result._draws, Fit)
        result = result.fit
    fit: Any = result._fit if isinstance(result, Density) else result
    form = (1,) if fit.shape.univariate else (1, len(fit._columns.names))
    jax.eval_shape(evaluate, fit, Wide(np.zeros(form, fit._y_unit.origin.dtype), None))
