"""Warnings that point at the user's own line, however deep in the package they arise."""

import itertools
import os
import pathlib
import sys
import traceback
import warnings

_PACKAGE = f"{pathlib.Path(__file__).parents[1]}{os.sep}"


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
    ours = list(itertools.takewhile(lambda file: file.startswith(_PACKAGE), files))
    warnings.warn(message, category, stacklevel=len(ours) + 1)
