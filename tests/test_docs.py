"""The README and the docs say what is so: their examples run, and their links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxshape as js
import jaxshape.sklearn

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run_as_a_user_would_run_them(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(examples(page)))
    command = [sys.executable, "-W", "error::RuntimeWarning", script]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#\s]+\.\w+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^python3 .*pytest.*$", PAGES[0].read_text(), re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text().splitlines()


def test_the_api_reference_lists_every_public_name_and_each_has_an_example():
    public = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (js, js.extend, js.project, js.scenarios, js.plot, jaxshape.sklearn)
        for name in module.__all__
        if callable(getattr(module, name))
    }
    page = (ROOT / "docs" / "reference" / "api.md").read_text()
    assert sorted(re.findall(r"^::: (\S+)", page, re.MULTILINE)) == sorted(public)
    assert [name for name, value in public.items() if ">>>" not in value.__doc__] == []
