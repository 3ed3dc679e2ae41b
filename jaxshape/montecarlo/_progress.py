"""Progress bars."""

import warnings
from typing import Any


def progress_bar(**options: Any) -> Any:
    """tqdm's widget in a notebook that has them, and its text bar anywhere else."""
    # Importing tqdm.auto takes time, and warns in a notebook without widgets, though it works.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm
    return tqdm(**options)
