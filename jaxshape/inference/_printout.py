"""An inference as text or HTML: the table of its terms, and then what holds for the whole fit."""

import itertools

import jax
import numpy as np

from jaxshape._compile.tracing import is_traced
from jaxshape._io.display import as_html, as_text
from jaxshape._io.status import failed
from jaxshape.inference._record import InferenceRecord
from jaxshape.inference._table import Row, rows_of
from jaxshape.inference._variance import KNOWN
from jaxshape.losses._loss import Likelihood
from jaxshape.results._effects import is_factor
from jaxshape.results._summary import describe_status, goodness_lines, heading_lines, title_of
from jaxshape.results._words import RATIOS

# A factor shows at most so many of its effects.
_MOST_EFFECTS = 12
# Along a column that is not a time, autocorrelation is shown only past so many standard errors.
_CLEAR = 3

Lines = list[tuple[str, str]]


def text_of(result: InferenceRecord) -> str:
    title, lines, table = _parts(result)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table)
    first, *rest = as_text(title, lines).split("\n")
    return "\n".join([first, *rows, *[""] * bool(table), *rest])


def html_of(result: InferenceRecord) -> str:
    title, lines, table = _parts(result)
    return as_html(title, table) + as_html("", lines) if table else as_html(title, lines)


def _parts(result: InferenceRecord) -> tuple[str, Lines, list[tuple[str, ...]]]:
    fit, leaves = result.fit, jax.tree.leaves(result)
    title = title_of(fit.shape).replace("Fit of", "Inference for", 1)
    if is_traced(leaves) or not all(isinstance(a, jax.Array | np.ndarray) for a in leaves):
        return title, [("status", repr(result._findings.status))], []
    status = np.asarray(result._findings.status)
    last = [("status", describe_status(status, fit._y_unit.origin.dtype))]
    if status.ndim or failed(status):
        return title, heading_lines(fit) + last, []
    lines = [line for line in heading_lines(fit) if line[0] not in ("x", "clusters")]
    return title, lines + _noise_lines(result) + goodness_lines(fit) + last, _table(result)


def _table(result: InferenceRecord) -> list[tuple[str, ...]]:
    measure = RATIOS.get(type(result.fit.loss), "change")
    table: list[tuple[str, ...]] = [("term", "shape", "df", "effect", measure, "95% interval", "p")]
    for _, group in itertools.groupby(rows_of(result, 0.95), lambda row: row.term):
        first, *others = group
        p_value = "<0.0001" if first.p_value < 1e-4 else f"{first.p_value:.2g}"
        freedom = "" if np.isnan(first.df) else f"{first.df:.1f}"
        table.append((*map(_printable, first[:2]), freedom, *_effect(first), p_value))
        table += [("", "", "", *_effect(row), "") for row in others[: _MOST_EFFECTS - 1]]
        if (left := len(others) + 1 - _MOST_EFFECTS) > 0:
            table.append(("", "", "", f"{left:,} more: see to_pandas()", "", "", ""))
    return table


def _effect(row: Row) -> tuple[str, str, str]:
    return _printable(row.effect), f"{row.estimate:.4g}", f"{row.lower:.4g} to {row.upper:.4g}"


def _printable(text: str) -> str:
    return text if text.isprintable() else repr(text)


def _noise_lines(result: InferenceRecord) -> Lines:
    columns, findings, lines = result.fit._columns, result._findings, []
    if findings.clusters is not None:
        name = dict(columns.sources).get("clusters")
        lines.append(("clusters", f"{int(findings.clusters):,}" + f", by {name}" * bool(name)))
    elif isinstance(result.fit.loss, Likelihood):
        source = (
            "as the likelihood has it"
            if findings.spare == KNOWN
            else "estimated from the residuals"
        )
        lines.append(("variance", source))
    for j, (size, clearness) in enumerate(np.asarray(findings.autocorrelations)):
        is_clear = clearness > _CLEAR and not is_factor(result.fit, j)
        if is_clear or (columns.kinds[j] == "date" and not columns.period_of(j)):
            advice = ". If neighbouring rows depend on each other, give blocks of them as clusters="
            text = f"{size:.2f} between residuals at neighbouring {columns.title(j)}"
            lines.append(
                ("correlation", text + advice * bool(is_clear and findings.clusters is None))
            )
    return lines
