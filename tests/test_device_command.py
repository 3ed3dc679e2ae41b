"""`python -m benchmarks.device`, with the CPU as its device."""

import pathlib
import subprocess
import sys

import pytest

from benchmarks.device import checks, timings

ROOT = pathlib.Path(__file__).parents[1]


def run(*arguments):
    command = [sys.executable, "-m", "benchmarks.device", "--small", "--batch", "4", *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)


@pytest.mark.slow
def test_it_times_a_row_and_a_study_and_checks_both_precisions(tmp_path):
    done = run("isotonic", "simulate", "--profile", str(tmp_path), "--minutes", "30")
    assert done.returncode == 0, done.stdout + done.stderr
    lines = done.stdout.splitlines()
    assert " on cpu" in lines[0]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "|" in line]
    timed = [row for row in rows if ", n = " in row[0]]
    assert [row[0] for row in timed] == ["isotonic, n = 200", "simulate, one column, n = 200"]
    assert all(float(row[-2]) > 0 and float(row[-1]) < 1e-4 for row in timed)
    assert sorted(row[1] for row in rows if row[-1] == "agrees") == ["float32", "float64"]
    assert len(list(tmp_path.rglob("perfetto_trace.json.gz"))) == 2


@pytest.mark.slow
def test_it_stops_on_time_and_says_what_is_left():
    done = run("Auto float32", "time convex", "--minutes", "0.01")
    assert done.returncode == 1
    assert done.stdout.count("not finished in time") == 2


def test_every_timed_row_has_a_modelled_rate():
    assert all(int(timings.modelled_rate(name).replace(",", "")) > 0 for name in timings.ROWS)


def test_a_check_sees_a_device_that_differs(monkeypatch):
    from jaxshape._compile.dispatch import parallel_kernels

    monkeypatch.setitem(checks.CALLS, "faulty", (0, lambda x, y: y + 0.5 * parallel_kernels.value))
    monkeypatch.setattr("jax.clear_caches", lambda: None)
    assert checks.difference("faulty", "float64", 8) == pytest.approx(0.5)
