"""Text that is numbers or dates to a person, and labels that are one label spelt two ways.

Nothing is converted here, since "7,400" and "05.03.2024" each have two readings. These functions
find the cell at fault, and name the call that mends its column in the user's own library.
"""

import collections
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxshape._io.categories import Level, Levels, codes, factor_levels
from jaxshape._io.frames import as_objects, is_polars

_DIGITS = r"(?:\d{1,3}(?:[,.'\u2019\s]\d{2,3})*[,.'\u2019\s]\d{3}(?:[.,]\d+)?|\d*[.,]\d+|\d+)"
_SIGNED = rf"[-+\u2212]?{_DIGITS}(?:e[-+]?\d+)?"
_MONEY = r"(?:[A-Z]{0,2}[$€£¥₹]|EUR|USD|GBP|CHF)"
_AMOUNT = rf"(?:{_MONEY}\s?)?{_SIGNED}(?:\s?(?:%|{_MONEY}))?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:\.|[a-z]{0,3}(?:ary|ber)?)"
_CLOCK = r"\d+:[0-5]\d(?::\d\d(?:[.,]\d+)?)?(?:\s?[ap]m)?"
_DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d\d?[-/.] ?\d\d?[-/.] ?(?:\d\d){1,2}",
    r"(?:19|20)\d\d[-/m](?:0[1-9]|1[0-2])|(?:0?[1-9]|1[0-2])[-/](?:19|20)\d\d",
    r"\d{4}[- ]?(?:q[1-4]|w\d\d)|q[1-4][- ]\d{4}",
    rf"\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}(?:,?[-/ ]?\d{{2,4}})?",
    rf"{_MONTH}[-/ ]\d{{1,4}}(?:st|nd|rd|th)?(?:,?[-/ ]\d{{2,4}})?",
)
_NUMBER, _MEASURE, _DATE, _TIME, _MARK = (
    re.compile(rf"\s*(?:{pattern})\s*", re.IGNORECASE)
    for pattern in (
        # Accounts show a negative amount in brackets, or with its sign last.
        rf"-?{_AMOUNT}|\({_AMOUNT}\)|{_DIGITS}(?<=[\d.,]\d)-",
        rf"{_SIGNED}\s?(?!st|nd|rd|th)((?:[^\W\d]|[°/]){{1,8}})",
        rf"(?:[a-z]{{3,9}},? )?(?:{'|'.join(_DAYS)})(?:,?[ t]{_CLOCK}.*)?",
        _CLOCK,
        # These stand for a number that is missing or was not measured exactly.
        rf"[-\u2013\u2014?.*_]*|[<>≤≥]=?\s*{_SIGNED}|#\D+0?!?|n[./]?[ad]\.?"
        r"|nan|nat|null|none|missing|unknown",
    )
)
# Up to so many values, such as "10mg" or "0", "1", "2+", are fitted well enough as a factor.
_FEW = 12
_AS_FACTOR = " For a factor, fit it with js.Categorical(), or make it a category."


def check_not_measured(name: str, column: Any, levels: Levels, *, curve: bool) -> None:
    """Raise if text that would become a factor is mostly numbers, dates or times.

    Whole numbers alone are a factor, as codes are written so. With `curve`, a shape was stated for
    all the columns of numbers, so anything that could be numbers is refused.
    """
    kind, spelt, strays = _sorted_out(levels)
    if kind == "numbers" and not curve and _are_codes(column, spelt, strays):
        return
    if kind is not None:
        raise text_error(name, column)


def _are_codes(column: Any, spelt: list[Level], strays: list[Level]) -> bool:
    """Whether these numbers, with the other levels of their column, are labels after all."""
    few, texts = len(spelt) <= _FEW, [v for v in spelt if isinstance(v, str)]
    if few and not all(map(_NUMBER.fullmatch, texts)):
        return True
    if all(re.fullmatch(r"\(\d\d?\)", str(v)) for v in spelt):
        return True
    spelling = [v if isinstance(v, str) else f"{v:g}" for v in spelt]
    if not all(re.fullmatch(r"-?\d+", v) for v in spelling) or (spelling != texts and not strays):
        return False
    if not strays or any(re.match(r"0\d", v) for v in texts):
        return True
    counts = collections.Counter(v for v in as_objects(column).flat if isinstance(v, str))
    others = [str(v) for v in strays]
    if few:
        # A short label in a single cell is a slip of the hand.
        return not all(_MARK.fullmatch(v) or (counts[v] == 1 and len(v) < 4) for v in others)
    lettered = all(re.fullmatch(r"[a-z]\d+|\d+[a-z]", v, re.IGNORECASE) for v in others)
    return lettered and sum(counts[v] for v in others) > 2


def _sorted_out(levels: Levels) -> tuple[str | None, list[Level], list[Level]]:
    """What most of the levels spell, if anything; those that spell it; and the others."""
    texts = [v for v in levels if isinstance(v, str)]
    marks = sum(bool(_MARK.fullmatch(v)) for v in texts)
    units = {v: found[1] for v in texts if (found := _MEASURE.fullmatch(v))}
    usual = [
        u for u, n in collections.Counter(units.values()).items() if 2 * n > len(texts) - marks
    ]
    tests: dict[str, Callable[[str], object]] = {
        "numbers": lambda v: _NUMBER.fullmatch(v) or units.get(v) in usual,
        "dates": _DATE.fullmatch,
        "times": _TIME.fullmatch,
    }
    for kind, test in tests.items():
        spelt = {v for v in levels if (test(v) if isinstance(v, str) else kind == "numbers")}
        if len(spelt) >= min(2, len(levels)) and 2 * len(spelt) > len(levels) - marks > 0:
            return kind, [v for v in levels if v in spelt], [v for v in levels if v not in spelt]
    return None, [], []


def text_error(name: str, column: Any) -> TypeError:
    """The error for a column that must be numbers or dates, and holds text."""
    levels, polars = factor_levels(column), is_polars(column)
    kind, spelt, strays = _sorted_out(levels)
    texts = [v for v in levels if isinstance(v, str)]
    cell, row = first_among(column, levels, strays or texts)
    message = f"{name} holds text ({cell!r}{'' if row is None else f' in row {row}'})"
    if kind is None:
        return TypeError(f"{message}. {_remedy_for_labels(name, len(levels))}")
    message += f" among {kind}. " if strays else f" that spells {kind}. "
    is_word = re.fullmatch(r"\D+", str(cell)) and not _MARK.fullmatch(str(cell))
    if strays and is_word and row is not None and row < 5:
        skip = "skip_lines" if polars else "skiprows"
        message += f"If a title or units came with the header, use read_csv(..., {skip}=). "
    if kind == "numbers":
        call = _numbers_call([v for v in spelt if isinstance(v, str)], polars, bool(strays))
    else:
        call = _dates_call(kind, polars, bool(strays))
    verb = "Convert the column, with such cells as missing," if strays else "Convert the column"
    return TypeError(f"{message}{verb} by {call}.{_AS_FACTOR * name.startswith('x')}")


def first_among(column: Any, levels: Levels, chosen: Iterable[Level]) -> tuple[Level, int | None]:
    """The first cell that is one of the chosen levels, and its row unless it stands alone."""
    places, chosen = codes(column, levels), set(chosen)
    found = np.isin(places, [place for place, level in enumerate(levels) if level in chosen])
    index = np.unravel_index(np.argmax(found), found.shape)
    return levels[int(places[index])], int(index[0]) if index else None


def _remedy_for_labels(name: str, count: int) -> str:
    if name.startswith("x"):
        return (
            "If the labels have an order, make it a pandas.Categorical with ordered=True, or a "
            "Polars Enum. For a factor, fit it with js.Categorical(), alone or in an Additive."
        )
    outcomes = " For the probability of one of two outcomes, fit with loss=js.Logistic()."
    return "Give each label a number, and each missing value NaN." + outcomes * (
        name == "y" and count == 2
    )


def _numbers_call(texts: list[str], polars: bool, strays: bool) -> str:
    """A comma before three digits has two readings, unless some other cell settles it."""
    bare = [re.sub(r"(?<=\d)[eE](?=[-+]?\d)", "", text) for text in texts]
    symbols = "".join(sorted(set(re.sub(r"[-+\u2212(\d.,]", "", "".join(bare)))))

    def call(decimal: str) -> str:
        other = "," if decimal == "." else "."
        junk = symbols + other * any(other in text for text in texts)
        swaps = [(f"[{junk}]", "")] * bool(junk) + [(",", ".")] * (decimal == ",")
        swaps += [(f"[{sign}]", "-") for sign in "\u2212(" if any(sign in v for v in texts)]
        if any(text.rstrip().endswith("-") for text in texts):
            swaps.append(("(.+)-$", "-$1" if polars else r"-\1"))
        if polars:
            steps = "".join(f".str.replace_all({old!r}, {new!r})" for old, new in swaps)
            return f"column{steps}.cast(float{', strict=False' * strays})"
        steps = "".join(f".str.replace({old!r}, {new!r}, regex=True)" for old, new in swaps)
        return f"pandas.to_numeric(column{steps}" + ", errors='coerce'" * strays + ")"

    if any(re.search(r"\..*,|,(?!\d{3}(?!\d))\d+\D*$|(?<!\d)0,|\.\d{3}\.", v) for v in bare):
        return call(",")
    if any("," in v for v in bare) and not any(re.search(r"\.|,.*,", v) for v in bare):
        return f"{call('.')} if commas group thousands, or else by {call(',')}"
    return call(".")


def _dates_call(kind: str, polars: bool, strays: bool) -> str:
    lenient = (", strict=False" if polars else ", errors='coerce'") * strays
    if kind == "dates":
        call = "column.str.to_datetime(" if polars else "pandas.to_datetime(column, "
        return f"{call}format=...{lenient}), with its own format, such as '%d.%m.%Y'"
    if polars:
        return f"column.str.to_time(format=...{lenient}), with its own format, such as '%H:%M'"
    call = f"pandas.to_datetime(column, format='mixed'{lenient}).dt.time"
    return f"{call}, or durations by pandas.to_timedelta(column)"


def _folded(level: Level) -> str:
    text = str(level).removesuffix(".0") if isinstance(level, float) else str(level)
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def check_spelt_alike(name: str, column: Any, levels: Levels, fitted: Levels = ()) -> None:
    """Raise if two labels, or one and a fitted level, differ only by case, spaces or type."""
    groups = collections.defaultdict(list)
    for level in dict.fromkeys(fitted + levels):
        # Genotypes are told apart by case, as in "AA", "Aa" and "aa".
        if not re.fullmatch(r"(([a-z])\2)+", str(level), re.IGNORECASE):
            groups[_folded(level)].append(level)
    known = set(fitted)
    clashes = [own for own in groups.values() if len(own) > 1 and not known.issuperset(own)]
    if not clashes:
        return
    counts = collections.Counter(v for v in as_objects(column).flat if isinstance(v, str))
    odd = [sorted(own, key=lambda v: (v not in known, -counts[str(v)]))[1:] for own in clashes]
    cell, row = first_among(column, levels, {v for own in odd for v in own} - known)
    call = "strip_chars().str.to_lowercase()" if is_polars(column) else "strip().str.lower()"
    remedy = (
        "Give it as the fit has it."
        if fitted
        else f"Make them one with column.str.{call}. If they do differ, make it a category."
    )
    raise ValueError(
        f"{name} holds {cell!r}{'' if row is None else f' in row {row}'}, and the labels "
        f"{next(own for own in clashes if cell in own)} differ only by case, spaces or type. "
        f"{remedy}"
    )
