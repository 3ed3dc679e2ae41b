"""The notebooks run from top to bottom, and are committed with what they show."""

import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def warnings(notebook):
    return [output.text for output in outputs(notebook) if output.get("name") == "stderr"]


def case(path):
    """Thousands of replications take longer to run in plain code than to optimise."""
    marks = [pytest.mark.optimised] if "heavy-tails" in path.stem else []
    return pytest.param(path, id=path.stem, marks=marks)


@pytest.mark.parametrize("path", [*map(case, NOTEBOOKS)])
@pytest.mark.slow
def test_runs_without_warnings_and_is_committed_with_its_pictures(path, tmp_path):
    committed, fresh = nbformat.read(path, 4), nbformat.read(path, 4)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "IPYTHONDIR": str(tmp_path)}
    del environment["MPLBACKEND"]
    NotebookClient(fresh, timeout=600).execute(cwd=tmp_path, env=environment)
    assert pictures(committed) == pictures(fresh) > 0
    assert warnings(committed) == []
    assert [text for text in warnings(fresh) if "Warning" in text and "cache" not in text] == []


def test_the_guide_lists_every_notebook():
    guide = (ROOT / "docs" / "guide" / "choosing.md").read_text()
    assert NOTEBOOKS
    assert [path.name for path in NOTEBOOKS if f"/notebooks/{path.name})" not in guide] == []
