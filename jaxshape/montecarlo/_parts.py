"""What a recorded statistic is: an estimate, an interval, a p-value, or a dict of such *parts*."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxshape.montecarlo._statistics import Path, leaves

if TYPE_CHECKING:
    from jaxshape.montecarlo._study import Study

_PARTS = "estimate", "standard_error", "lower", "upper", "interval", "p_value", "truth"


def parts_of(study: "Study", name: str, label: str, truth: Any) -> dict[str, np.ndarray] | None:
    """One estimator's, if it has that statistic. All have one shape, with the replications last."""
    tree = {"mse": study.mse[name], "L": study.L[name]} | study.statistics[name]
    if (found := _find(tree, label)) is None:
        return None
    (path, value), axes = found, study.status[name].ndim
    if isinstance(value, dict):
        parts = {own: value[own] for own in _PARTS if isinstance(value.get(own), np.ndarray)}
        if not parts.keys() - {"truth"}:
            raise ValueError(
                f"Statistic {label!r} is a dict with none of the keys {', '.join(_PARTS[:-1])}. "
                f"Name one of its entries, as in {f'{label}.{next(iter(value))}'!r}."
            )
    elif (name, *path) in study.intervals:
        parts = {"interval": value}
    else:
        is_p = truth is None and path[0] in study.statistics[name] and _may_be_p(value)
        parts = {"estimate": value} | ({"p_value": value} if is_p else {})
    if "interval" in parts:
        if (ends := parts.pop("interval")).shape[axes : axes + 1] != (2,):
            raise ValueError(f"The interval of {label!r} must be a pair (lower, upper).")
        parts["lower"], parts["upper"] = np.moveaxis(ends, axes, 0)
    _check(parts, label)
    parts = {own: np.moveaxis(a.astype(float), axes - 1, -1) for own, a in parts.items()}
    if truth is not None:
        if "truth" in parts:
            raise ValueError(f"Statistic {label!r} has a truth of its own, so give no truth=.")
        parts["truth"] = _read_truth(truth, study.scenarios)
    return _of_one_shape(parts, axes - 1, label)


def labels_of(study: "Study") -> list[str]:
    paths = (path for own in study.statistics.values() for path, _ in leaves(own))
    return list(dict.fromkeys(["mse", "L", *map(".".join, paths)]))


def _find(tree: dict[str, Any], label: str) -> tuple[Path, Any] | None:
    """A dot leads into a dict, but may also be part of a name."""
    if label in tree:
        return (label,), tree[label]
    for name, inner in tree.items():
        is_within = isinstance(inner, dict) and label.startswith(f"{name}.")
        if is_within and (found := _find(inner, label[len(name) + 1 :])):
            return (name, *found[0]), found[1]
    return None


def _may_be_p(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and not np.any((values < 0) | (values > 1))


def _check(parts: Mapping[str, np.ndarray], label: str) -> None:
    if ("lower" in parts) != ("upper" in parts):
        raise ValueError(
            f"Statistic {label!r} must have both a lower and an upper end, or neither."
        )
    if "lower" in parts and np.any(parts["lower"] > parts["upper"]):
        raise ValueError(
            f"Statistic {label!r} is read as an interval, but a lower end is above its upper end. "
            "For two other numbers, return a dict or an array."
        )
    if "p_value" in parts and np.any((parts["p_value"] < 0) | (parts["p_value"] > 1)):
        raise ValueError(f"The p_value of {label!r} must lie between 0 and 1.")


def _read_truth(truth: Any, scenarios: tuple[str, ...] | None) -> np.ndarray:
    """With axes for any scenarios, the sizes, the entries and the replications."""
    if isinstance(truth, Mapping) and not set(scenarios or [None]) <= truth.keys():
        raise ValueError(f"truth has the keys {[*truth]}, but the scenarios are {scenarios}.")
    each = [truth[name] if isinstance(truth, Mapping) else truth for name in scenarios or [None]]
    try:
        values = np.stack(np.broadcast_arrays(*(np.asarray(own, float) for own in each)))
    except (TypeError, ValueError) as error:
        raise TypeError(
            "truth must be a number, an array of the statistic's shape, or a dict of those by "
            f"scenario, not {truth!r}."
        ) from error
    if np.isnan(values).any():
        raise ValueError("truth must not be NaN.")
    return values[:, None, ..., None] if scenarios else values[..., None]


def _of_one_shape(parts: dict[str, np.ndarray], cells: int, label: str) -> dict[str, np.ndarray]:
    """A part of one number goes with every entry of the others."""
    forms = {own: a.shape[cells:-1] for own, a in parts.items()}
    form = max((forms[own] for own in forms if own != "truth"), key=len)
    if any(own not in ((), form) for own in forms.values()):
        raise ValueError(f"The parts of {label!r} must have one shape, but have {forms}.")
    spread = (
        np.expand_dims(a, tuple(range(cells, cells + len(form) - len(forms[own]))))
        for own, a in parts.items()
    )
    return dict(zip(parts, np.broadcast_arrays(*spread), strict=True))
