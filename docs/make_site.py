"""Builds the manual in site/, with Zensical: `python docs/make_site.py`.

The notebooks become pages, and the mathematics becomes MathML, so that the site needs no script.
"""

import html
import re
import shutil
import subprocess
import sys
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
PAGES = ROOT / "build" / "manual"
EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
FORMULA = re.compile(
    r'(<(span|div) class="arithmatex">)\s*\\[(\[](.*?)\\[)\]]\s*(</\2>)', re.DOTALL
)


def gather_pages():
    """Links are written for the repository, where the notebooks lie beside `docs`."""
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    (PAGES / "notebooks").mkdir()
    for notebook in (ROOT / "notebooks").glob("*.ipynb"):
        names = {"unique_key": notebook.stem}
        page, resources = MarkdownExporter().from_filename(str(notebook), names)
        page = page.replace("](../docs/", "](../").encode()
        for name, content in ({f"{notebook.stem}.md": page} | resources["outputs"]).items():
            (PAGES / "notebooks" / name).write_bytes(content)
    rewrite(PAGES.rglob("*.md"), with_the_sites_links)


def with_the_sites_links(page):
    return page.replace("](../../notebooks/", "](../notebooks/").replace(".ipynb)", ".md)")


def typeset(match):
    opening, tag, latex, closing = match.groups()
    display = "block" if tag == "div" else "inline"
    return opening + convert(html.unescape(latex), display=display) + closing


def rewrite(paths, change):
    for path in paths:
        path.write_text(change(path.read_text(encoding="utf-8")), encoding="utf-8")


class Docstrings(griffe.Extension):
    """Show examples as code, and leave out the annotation `Any`, which tells a reader nothing."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)

    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            if str(parameter.annotation) == "Any":
                parameter.annotation = None

    def on_attribute_instance(self, *, attr, **_):
        if str(attr.annotation) == "Any":
            attr.annotation = "object"


if __name__ == "__main__":
    gather_pages()
    command = sys.executable, "-m", "zensical", "build", "--clean", "--strict"
    subprocess.run(command, cwd=ROOT, check=True)
    rewrite((ROOT / "site").rglob("*.html"), lambda page: FORMULA.sub(typeset, page))
