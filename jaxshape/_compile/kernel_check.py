"""Whether the CPU's serial kernels work with the installed JAX.

They rest on a compiler attribute that XLA does not document: see `scalar.py`. A later XLA could
ignore it, which makes them very slow, or abort the process on it. So under a release of jaxlib that
is newer than those tested, they are first tried in a process of their own.
"""

import functools
import os
import re
import subprocess
import sys
import warnings

import jaxlib

NEWEST_TESTED = 0, 12
_TRIAL = "-m", "jaxshape.project._kernel_trial"
_PATIENCE = 120  # seconds


@functools.cache
def serial_kernels_work() -> bool:
    """The verdict for this process. If it is no, there is one warning."""
    release = tuple(int(number) for number in re.findall(r"\d+", jaxlib.__version__)[:2])
    if release <= NEWEST_TESTED or os.environ.get("JAXSHAPE_KERNELS") == "serial":
        return True
    fault = _fault_in_trial()
    if fault:
        warnings.warn(
            f"jaxshape's fast CPU kernels do not work with jaxlib {jaxlib.__version__}: {fault}. "
            "It will use its accelerator kernels, which give the same fits more slowly on a CPU. "
            f"For full speed, install jax=={NEWEST_TESTED[0]}.{NEWEST_TESTED[1]}.*",
            RuntimeWarning,
            stacklevel=1,
        )
    return not fault


def _fault_in_trial() -> str | None:
    environment = os.environ | {
        "JAXSHAPE_KERNELS": "serial",
        "JAX_PLATFORMS": "cpu",
        "JAX_DISABLE_JIT": "false",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    try:
        trial = subprocess.run(
            [sys.executable, *_TRIAL],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_PATIENCE,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"their trial could not be run ({type(error).__name__})"
    if trial.returncode == 0:
        return None
    return trial.stdout.strip() or f"their trial crashed, with code {trial.returncode}"
