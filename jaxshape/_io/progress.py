"""Progress bars, and the steps of a long eager fit, which its compiled loop reports."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax

from jaxshape._compile.deferred import tracing_context

# A fit that ends within this many seconds shows nothing.
_DELAY = 5

# Whether the code being traced reports its steps. It keys every jit cache, so a program under a
# user's transformation never holds a call to the host.
_is_watched = tracing_context(False)
_open_bars: list[Any] = []


def progress_bar(**options: Any) -> Any:
    """tqdm's widget in a notebook that has them, and its text bar anywhere else."""
    # Importing tqdm.auto takes time, and warns in a notebook without widgets, though it works.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm
    return tqdm(**options)


@contextlib.contextmanager
def counting_steps(name: str) -> Iterator[None]:
    """Show each `tick` of the eager calls in here. The caller must wait for their results."""
    with progress_bar(desc=name, unit=" steps", delay=_DELAY, leave=False) as bar:
        _open_bars.append(bar)
        try:
            with _is_watched(True):
                yield
        finally:
            _open_bars[:] = [other for other in _open_bars if other is not bar]


def tick(error: jax.Array) -> None:
    """Report one step of a solver, and the error that it has reached, if anyone is counting."""
    if _is_watched.value:
        jax.debug.callback(_advance, error)


def _advance(error: Any) -> None:
    for bar in _open_bars[-1:]:
        bar.set_postfix_str(f"error {float(error):.0e}", refresh=False)
        bar.update()
