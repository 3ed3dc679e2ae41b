"""What MkDocs needs for this manual: the notebooks as pages, and mathematics with no script."""

import html
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

NOTEBOOKS = Path(__file__).parent.parent / "notebooks"
EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
FORMULA = re.compile(
    r'(<(span|div) class="arithmatex">)\s*\\[(\[](.*?)\\[)\]]\s*(</\2>)', re.DOTALL
)


def on_files(files, config):
    """Add a page for each notebook, with its stored outputs."""
    for notebook in sorted(NOTEBOOKS.glob("*.ipynb")):
        names = {"unique_key": notebook.stem}
        page, resources = MarkdownExporter().from_filename(str(notebook), names)
        page = page.replace("](../docs/", "](../")
        for name, content in ({f"{notebook.stem}.md": page} | resources["outputs"]).items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown, **_):
    """Links are written for the repository, where the notebooks lie beside `docs`."""
    markdown = markdown.replace("](../../notebooks/", "](../notebooks/")
    return markdown.replace(".ipynb)", ".md)")


def on_page_content(content, **_):
    def typeset(match):
        opening, tag, latex, closing = match.groups()
        display = "block" if tag == "div" else "inline"
        return opening + convert(html.unescape(latex), display=display) + closing

    return FORMULA.sub(typeset, content)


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
