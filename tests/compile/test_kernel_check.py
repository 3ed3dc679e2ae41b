"""Under a JAX whose compiler no longer takes our hints, fits go on with one warning."""

import os
import subprocess
import sys

import pytest

from jaxshape._compile import kernel_check
from jaxshape.project import _kernel_trial

# Each stands for a change in XLA, and acts in the user's process and in the trial's alike.
CHANGES = {
    "none": "pass",
    "ignored": "xla_metadata.set_xla_metadata = lambda arrays, **attributes: arrays",
    "aborts": "xla_metadata.set_xla_metadata = lambda *_, **attributes: os.abort()",
    "removed": "del xla_metadata.set_xla_metadata",
}
NEXT_JAX = """
import os, jax, jaxlib
from jax.experimental import xla_metadata
jaxlib.__version__ = "99.0.0"
"""
USER = """
import warnings
import jaxshape as js
warnings.simplefilter("always")
print(js.project.isotonic([1, 3, 2]).tolist(), js.project.isotonic(range(40, 0, -1))[0])
"""


@pytest.mark.parametrize(
    ("change", "reason"),
    [("none", None), ("ignored", "native loops"), ("aborts", "crashed"), ("removed", "crashed")],
)
@pytest.mark.optimised
@pytest.mark.slow
def test_a_change_in_the_compiler_gives_one_warning_and_right_results(change, reason, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(NEXT_JAX + CHANGES[change])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    environment.pop("JAXSHAPE_KERNELS", None)
    command = [sys.executable, "-c", USER]
    run = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout == "[1.0, 2.5, 2.5] 20.5\n", run.stderr
    assert run.stderr.count("RuntimeWarning") == bool(reason), run.stderr
    assert (reason or "") in run.stderr


def test_the_trial_finds_no_fault_with_this_jax():
    assert _kernel_trial.fault() is None


def test_a_tested_release_needs_no_trial_and_a_missing_python_is_no_error(monkeypatch):
    verdict = kernel_check.serial_kernels_work.__wrapped__
    monkeypatch.delenv("JAXSHAPE_KERNELS", raising=False)
    monkeypatch.setattr(sys, "executable", "no such program")
    monkeypatch.setattr(kernel_check.jaxlib, "__version__", "0.8.3")
    assert verdict()
    monkeypatch.setattr(kernel_check.jaxlib, "__version__", "1.0.0.dev1")
    with pytest.warns(RuntimeWarning, match="could not be run"):
        assert not verdict()
    monkeypatch.setenv("JAXSHAPE_KERNELS", "serial")
    assert verdict()
