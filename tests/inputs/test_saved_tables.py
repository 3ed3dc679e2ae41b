"""A table as people and spreadsheets save it gives the clean rows, or an error with the cause."""

import io

import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from jaxshape.inputs._table_shapes import read_problem

HEADER = ["site", "dose", "income", "y"]
ROWS = [
    ["north", "0.5", "7400", "1.5"],
    ["south", "1.25", "950", "-2.0"],
    ["north", "2.0", "1250", "4.25"],
    ["south", "3.5", "3100", "3.0"],
]


def saved(rows=ROWS, header=HEADER, *, sep=",", above=(), end="\n"):
    return "".join(sep.join(row) + end for row in (*above, header, *rows))


def respelt(column, spell):
    return [[*row[:column], spell(row[column]), *row[column + 1 :]] for row in ROWS]


def dated(form):
    days = pd.date_range("2024-03-05", periods=4, freq="40D").strftime(form)
    return saved([[day, *row] for day, row in zip(days, ROWS, strict=True)], ["day", *HEADER])


def read(text, library, missing="raise", **options):
    table = library.read_csv(io.BytesIO(text.encode()), **options)
    *others, last = table.columns
    return read_problem(table[others], table[last], None, None, missing)[0]


COMMAS = [[cell.replace(".", ",") for cell in row] for row in ROWS]
UNSPLIT = r"one column named 'site.*dose.*sep="
# Each file, and what pandas and then Polars make of it: the clean rows, or this message.
FILES = {
    "Windows line ends and a byte-order mark": ("\ufeff" + saved(end="\r\n"), None, None),
    "quotes": (saved([[f'"{cell}"' for cell in row] for row in ROWS]), None, None),
    "semicolons": (saved(sep=";"), UNSPLIT, UNSPLIT),
    "tabs": (saved(sep="\t"), UNSPLIT, UNSPLIT),
    "bars": (saved(sep="|"), UNSPLIT, UNSPLIT),
    "decimal commas": (
        saved(respelt(1, lambda v: f'"{v.replace(".", ",")}"')),
        *[r"x\['dose'\] holds text \('0,5' in row 0\) that spells numbers"] * 2,
    ),
    "thousands": (
        saved(respelt(2, lambda v: f'"{int(v):,}"')),
        *[r"x\['income'\] holds text \('7,400' in row 0\).*if commas group thousands"] * 2,
    ),
    "a question mark": (
        saved(respelt(2, lambda v: v.replace("1250", "?"))),
        *[r"x\['income'\] holds text \('\?' in row 2\) among numbers"] * 2,
    ),
    **{
        f"dates as {form}": (dated(form), *[r"x\['day'\] .* row 0\) that spells dates"] * 2)
        for form in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%Y")
    },
    "an empty line": (saved([*ROWS[:2], [], *ROWS[2:]]), None, "Row 2 is missing in y and in"),
    "empty rows": (saved([*ROWS, [""] * 4, [""] * 4]), *["Row 4 is missing in y and in"] * 2),
    "an empty column": (
        saved([[row[0], "", *row[1:]] for row in ROWS], ["site", "note", *HEADER[1:]]),
        *[r"x\['note'\] is missing in every row"] * 2,
    ),
    "a title": (
        saved(above=[["Trial of 2024", "", "", ""]]),
        *[r"\('dose' in row 0\) among numbers. If a title"] * 2,
    ),
    "units": (
        saved([["", "mg", "USD", "cm"], *ROWS]),
        *[r"\('mg' in row 0\) among numbers. If a title or units"] * 2,
    ),
    "totals": (saved([*ROWS, ["Total", "7.25", "12700", "6.75"]]), *["'Total' in row 4"] * 2),
    "row numbers": (
        saved([[str(i), *row] for i, row in enumerate(ROWS)], ["", *HEADER]),
        *["looks like saved row numbers"] * 2,
    ),
    "spaces after commas": (saved(sep=", "), None, r"\(' 0.5' in row 0\) that spells numbers"),
}


def assert_clean(data):
    clean, used = read(saved(), pd), data.used()
    assert_array_equal(data.x[used], clean.x)
    assert_array_equal(data.y[used], clean.y)
    assert (data.columns.kinds, data.columns.levels) == (clean.columns.kinds, clean.columns.levels)


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "Polars"])
@pytest.mark.parametrize("file", FILES)
def test_a_saved_table_is_read_clean_or_the_cause_is_named(file, library):
    text, message = FILES[file][0], FILES[file][1 if library is pd else 2]
    if message is None:
        assert_clean(read(text, library))
    else:
        with pytest.raises((TypeError, ValueError), match=message):
            read(text, library)


def test_decimal_commas_do_not_hide_the_semicolons():
    with pytest.raises(ValueError, match=UNSPLIT):
        read(saved(COMMAS, sep=";"), pd)
    with pytest.raises(TypeError, match="'0,5' in row 0"):
        read(saved(COMMAS, sep=";"), pd, sep=";")


def test_the_remedies_give_the_clean_rows():
    for library, option in (pd, "skiprows"), (pl, "skip_lines"):
        assert_clean(read(FILES["a title"][0], library, **{option: 1}))
        assert_clean(read(FILES["empty rows"][0], library, "drop"))
