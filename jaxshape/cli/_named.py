"""Scenarios, shapes, losses and selectors, as they are written on a command line.

`constrained:increasing,lower=0` is a name with its arguments. What needs nesting is written as in
Python, as `By(1, Linear(), levels=4)` is. That text is parsed, and never run.
"""

import argparse
import ast
import inspect
import re
from collections.abc import Callable
from typing import Any

from jaxshape import scenarios
from jaxshape.losses._gamma import Gamma
from jaxshape.losses._huber import Huber
from jaxshape.losses._logistic import Logistic
from jaxshape.losses._negative_binomial import NegativeBinomial
from jaxshape.losses._poisson import Poisson
from jaxshape.losses._quantile import Quantile
from jaxshape.losses._squared import Squared
from jaxshape.losses._tweedie import Tweedie
from jaxshape.procedures.auto._auto import Auto
from jaxshape.selection._mean import Mean
from jaxshape.selection._median_of_means import MedianOfMeans
from jaxshape.shapes._by import By
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._coordinate_monotone import CoordinateMonotone
from jaxshape.shapes._k_monotone import Convex, KMonotone
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._multi_convex import MultiConvex
from jaxshape.shapes._periodic import Periodic
from jaxshape.shapes.additive._additive import Additive
from jaxshape.shapes.additive._multi_index import MultiIndex
from jaxshape.shapes.constrained._shape import Constrained

Makers = dict[str, Callable[..., Any]]


def _dashed(name: str) -> str:
    return re.sub(r"(?<=.)(?=[A-Z])", "-", name).lower()


def _by_name(*makers: Callable[..., Any]) -> Makers:
    return {_dashed(maker.__name__): maker for maker in makers}


NOISES: Makers = {
    "normal": scenarios.normal,
    "t": scenarios.student_t,
    "pareto": scenarios.pareto,
    "sub-weibull": scenarios.sub_weibull,
    "contaminated": lambda fraction=0.01, scale=0.1: scenarios.contaminated(
        scenarios.normal(scale), fraction
    ),
}
SCENARIOS: Makers = {
    name: getattr(scenarios, name)
    for name in (
        *(f"{kind}{i}" for kind in ("univariate", "additive") for i in range(1, 5)),
        *("laplace", "exponential", "binary", "counts", "costs", "groups"),
    )
}
SHAPES = _by_name(
    *(Monotone, Convex, KMonotone, Auto, Constrained, Linear, Periodic, Categorical, By),
    *(Additive, MultiIndex, CoordinateMonotone, MultiConvex),
)
LOSSES = _by_name(Squared, Quantile, Huber, Logistic, Poisson, NegativeBinomial, Gamma, Tweedie)
SELECTORS = _by_name(Mean, MedianOfMeans)


def named(makers: Makers) -> Callable[[str], tuple[str, Any]]:
    """A parser. It gives the text, as a label, and what that stands for."""

    def parse(text: str) -> tuple[str, Any]:
        try:
            if re.match(r"\w+\(", text):
                return text, _evaluated(ast.parse(text, mode="eval").body, makers)
            name, _, rest = text.partition(":")
            items = [item.partition("=") for item in rest.split(",") if item]
            words = [_literal(word) for word, equals, _ in items if not equals]
            options = {option: _literal(value) for option, equals, value in items if equals}
            return text, _made(makers, name, words, options)
        except (ValueError, TypeError, SyntaxError) as error:
            raise argparse.ArgumentTypeError(f"{text}: {error}") from error

    return parse


def _made(makers: Makers, name: str, words: list[Any], options: dict[Any, Any]) -> Any:
    if name not in makers:
        raise ValueError(f"{name!r} is not one of {', '.join(makers)}")
    allowed = [
        own.name
        for own in inspect.signature(makers[name]).parameters.values()
        if own.name != "noise" and own.kind != own.VAR_POSITIONAL
    ]
    if unknown := [option for option in options if option not in allowed]:
        raise ValueError(
            f"{name} has no parameter {unknown[0]!r}; it takes {', '.join(allowed) or 'none'}"
        )
    return makers[name](*words, **options)


def _literal(text: str) -> Any:
    for kind in int, float:
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def _evaluated(node: Any, makers: Makers) -> Any:
    def each(nodes: Any) -> list[Any]:
        return [_evaluated(own, makers) for own in nodes]

    match node:
        case ast.Call(ast.Name(name), words, keywords):
            options = {own.arg: _evaluated(own.value, makers) for own in keywords}
            return _made(makers, _dashed(name), each(words), options)
        case ast.List(items):
            return each(items)
        case ast.Dict(keys, values):
            return dict(zip(each(keys), each(values), strict=True))
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(f"{ast.unparse(node)} is neither a value nor a call of a name") from None
