"""A title over labelled lines, for a terminal or a notebook."""

import html
from collections.abc import Sequence


def as_text(title: str, lines: Sequence[tuple[str, str]]) -> str:
    width = max(12, *(len(label) for label, _ in lines))
    return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in lines)])


def as_table(title: str, rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join([title, *lines])


def _escaped(text: str) -> str:
    # Notebooks typeset what lies between dollar signs, unless each is in an element of its own.
    return html.escape(text).replace("$", "<span>$</span>")


def as_html(title: str, lines: Sequence[Sequence[str]]) -> str:
    """A table whose first column is a heading. Names come from users' data, so all is escaped."""

    def row(label: str, *texts: str) -> str:
        cells = "".join(f'<td style="text-align:left">{_escaped(text)}</td>' for text in texts)
        return f'<tr><th style="text-align:left">{_escaped(label)}</th>{cells}</tr>'

    rows = "".join(row(*line) for line in lines)
    return f"<div><code>{_escaped(title)}</code><table>{rows}</table></div>"
