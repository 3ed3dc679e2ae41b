"""Arguments with a value for each row, such as weights, that are given as a column's name."""

from typing import Any

from jaxshape._io.checks import check_option
from jaxshape._io.reading import named_columns


def set_aside(x: Any, **arguments: Any) -> tuple[Any, dict[str, Any], tuple[tuple[str, str], ...]]:
    """Take out of x the columns that arguments name.

    Returns:
        The rest of x; the arguments, with each name replaced by its column; and the pairs of an
        argument and the name that it gave.
    """
    sources = tuple((key, name) for key, name in arguments.items() if isinstance(name, str))
    if not sources:
        return x, arguments, ()
    if (columns := named_columns("x", x)) is None:
        raise TypeError(
            f"{sources[0][0]} names the column {sources[0][1]!r}, but x has no column names. "
            "Fit to a frame that holds it, or pass its values."
        )
    labels = {str(label): label for label in columns}
    for argument, name in sources:
        check_option(f"The column for {argument}", name, labels)
    taken = {argument: columns[labels[name]] for argument, name in sources}
    names = dict(sources).values()
    rest = {label: column for label, column in columns.items() if str(label) not in names}
    if not rest:
        raise ValueError(f"x has no column to fit besides {list(labels)}. Add one.")
    return rest, arguments | taken, sources
