"""Results as a JSON tree that points at arrays, and back. Only known classes are built."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxshape._base.units import Unit
from jaxshape._compile.tracing import is_traced
from jaxshape._solvers.beams import Warp
from jaxshape._solvers.constrained.penalised_spline import Prior, Quadratics
from jaxshape._solvers.qp.supporting_planes import Planes
from jaxshape._solvers.spline.pieces import Pieces
from jaxshape._solvers.spline.projection import Spline
from jaxshape.inference._record import Findings, Observed
from jaxshape.inference._result import Inference
from jaxshape.inference._wald import Effects
from jaxshape.inputs._amounts import Amounts
from jaxshape.inputs._columns import Columns
from jaxshape.interop._own_classes import attributes_of, rebuilt
from jaxshape.losses._gamma import Gamma
from jaxshape.losses._huber import Huber
from jaxshape.losses._logistic import Logistic
from jaxshape.losses._loss import Loss
from jaxshape.losses._negative_binomial import NegativeBinomial
from jaxshape.losses._poisson import Poisson
from jaxshape.losses._quantile import Quantile
from jaxshape.losses._squared import Squared
from jaxshape.losses._tweedie import Tweedie
from jaxshape.montecarlo._study import Study
from jaxshape.procedures.auto._auto import Auto, AutoCurve, Mixture
from jaxshape.results._density import Density
from jaxshape.results._fit import Fit
from jaxshape.results._record import Goodness, Selection, Strength
from jaxshape.shapes._bivariate import Bivariate, SurfaceCurve
from jaxshape.shapes._by import By, GroupCurves
from jaxshape.shapes._categorical import Categorical, FactorCurve
from jaxshape.shapes._coordinate_monotone import CoordinateMonotone, Surface
from jaxshape.shapes._drawn import Drawn
from jaxshape.shapes._free import Free
from jaxshape.shapes._k_monotone import Convex, KMonotone
from jaxshape.shapes._linear import Linear, LineCurve
from jaxshape.shapes._log_lipschitz import Exponentials, LogLipschitz
from jaxshape.shapes._monotone import Monotone, MonotoneCurve
from jaxshape.shapes._multi_convex import MultiConvex, PlanesCurve
from jaxshape.shapes._periodic import CycleCurve, Periodic
from jaxshape.shapes._with_missing import CurveWithMissing, WithMissing
from jaxshape.shapes.additive._additive import Additive, SumCurve
from jaxshape.shapes.additive._as_given import Rescaled
from jaxshape.shapes.additive._components import ByName
from jaxshape.shapes.additive._multi_index import IndexCurve, IndexMap, MultiIndex
from jaxshape.shapes.constrained._curve import ConstrainedCurve, Tuning
from jaxshape.shapes.constrained._shape import Constrained

# These names, and their classes' field names, are the file format. A class may move, and may gain
# a field that has a default. Any other change needs a new format version and a migration.
RECORDS: dict[str, type] = {
    "Additive": Additive,
    "Amounts": Amounts,
    "Auto": Auto,
    "AutoCurve": AutoCurve,
    "Bivariate": Bivariate,
    "By": By,
    "ByName": ByName,
    "Categorical": Categorical,
    "Columns": Columns,
    "Constrained": Constrained,
    "ConstrainedCurve": ConstrainedCurve,
    "Convex": Convex,
    "CoordinateMonotone": CoordinateMonotone,
    "CurveWithMissing": CurveWithMissing,
    "CycleCurve": CycleCurve,
    "Density": Density,
    "Drawn": Drawn,
    "Effects": Effects,
    "Exponentials": Exponentials,
    "FactorCurve": FactorCurve,
    "Findings": Findings,
    "Fit": Fit,
    "Free": Free,
    "Gamma": Gamma,
    "Goodness": Goodness,
    "GroupCurves": GroupCurves,
    "Huber": Huber,
    "IndexCurve": IndexCurve,
    "IndexMap": IndexMap,
    "Inference": Inference,
    "KMonotone": KMonotone,
    "LineCurve": LineCurve,
    "Linear": Linear,
    "LogLipschitz": LogLipschitz,
    "Logistic": Logistic,
    "Mixture": Mixture,
    "Monotone": Monotone,
    "MonotoneCurve": MonotoneCurve,
    "MultiConvex": MultiConvex,
    "MultiIndex": MultiIndex,
    "NegativeBinomial": NegativeBinomial,
    "Observed": Observed,
    "Periodic": Periodic,
    "Pieces": Pieces,
    "Planes": Planes,
    "PlanesCurve": PlanesCurve,
    "Poisson": Poisson,
    "Prior": Prior,
    "Quadratics": Quadratics,
    "Quantile": Quantile,
    "Rescaled": Rescaled,
    "Selection": Selection,
    "Spline": Spline,
    "Squared": Squared,
    "Strength": Strength,
    "Study": Study,
    "SumCurve": SumCurve,
    "Surface": Surface,
    "SurfaceCurve": SurfaceCurve,
    "Tuning": Tuning,
    "Tweedie": Tweedie,
    "Unit": Unit,
    "Warp": Warp,
    "WithMissing": WithMissing,
}
_NAMES = {cls: name for name, cls in RECORDS.items()}


def _fields(cls: Any) -> dict[str, str]:
    """Attribute names, by their names in a file."""
    names = getattr(cls, "_fields", None) or [
        field.name for field in dataclasses.fields(cls) if field.metadata.get("saved", True)
    ]
    return {name.lstrip("_"): name for name in names}


def encode(value: Any, arrays: dict[str, np.ndarray], others: list[Any] | None = None) -> Any:
    """A JSON tree for `value`. Its arrays are added to `arrays`.

    A part that is no record, such as a user's own shape, is added to `others`. With none, it is
    stored by its class's name and its attributes.
    """

    def node(value: Any) -> Any:
        if isinstance(value, jax.Array | np.ndarray) and _is_plain(value):
            name = str(len(arrays))
            arrays[name] = np.asarray(value)
            return {"array": name}
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if type(value) in _NAMES:
            fields = {key: node(getattr(value, name)) for key, name in _fields(type(value)).items()}
            return {"record": _NAMES[type(value)], "fields": fields}
        if type(value) is tuple:
            return [node(item) for item in value]
        if type(value) is list:
            return {"list": [node(item) for item in value]}
        if type(value) is dict and all(isinstance(key, str) for key in value):
            return {"dict": {key: node(item) for key, item in value.items()}}
        if others is None:
            fields = {name: node(item) for name, item in attributes_of(value).items()}
            return {"own": type(value).__qualname__, "fields": fields}
        others.append(value)
        return {"other": len(others) - 1}

    return node(value)


def _is_plain(array: Any) -> bool:
    return not is_traced(array) and not jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)


def decode(
    tree: Any, arrays: dict[str, Any], others: Sequence[Any] = (), classes: Sequence[type] = ()
) -> Any:
    """What `encode` was given."""

    def value(node: Any) -> Any:
        if isinstance(node, list):
            return tuple(map(value, node))
        if not isinstance(node, dict):
            return node
        if "array" in node:
            return arrays[node["array"]]
        if "other" in node:
            return others[node["other"]]
        if "dict" in node:
            return {key: value(item) for key, item in node["dict"].items()}
        if "list" in node:
            return [*map(value, node["list"])]
        if "own" in node:
            fields = {name: value(item) for name, item in node["fields"].items()}
            return rebuilt(node["own"], fields, classes)
        cls = RECORDS[node["record"]]
        return _built(cls, {_fields(cls)[key]: value(item) for key, item in node["fields"].items()})

    return value(tree)


def _built(cls: type, fields: dict[str, Any]) -> Any:
    if cls is Constrained:
        return Constrained(*fields.pop("words"), smooth=not fields.pop("exact"), **fields)
    if issubclass(cls, Loss):
        # In a batch of fits its parameters are arrays, which a user could not pass.
        static = tuple(sorted(item for item in fields.items() if item[0] not in cls._arrays))
        return cls.tree_unflatten(static, [fields[name] for name in cls._arrays])
    return cls(**fields)
