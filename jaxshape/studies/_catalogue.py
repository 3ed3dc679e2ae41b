"""The experiments of Takatsu, Zhang and Kuchibhotla, and one of ours on heavy tails."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, PRNGKeyArray

from jaxshape.montecarlo import _noise as noise
from jaxshape.montecarlo import _paper as paper
from jaxshape.montecarlo._scenario import Scenario
from jaxshape.shapes._k_monotone import Convex
from jaxshape.shapes._monotone import Monotone
from jaxshape.studies import _baselines
from jaxshape.studies import _estimators as estimators
from jaxshape.studies import _figures as figures
from jaxshape.studies import _tables as tables
from jaxshape.studies._estimators import ADDITIVE, CONVEX, DENSITY, MONOTONE
from jaxshape.studies._experiment import EVERY_SIZE, SLOPES_FROM, Case, Experiment

# Every size is a compilation, so all the experiments take theirs from these.
_SIZES = (100, 200, 500, 1000, 2000, 5000, 10_000)
_DECADES = (100, 1000, 10_000)
_TWO, _ONE = (200, 1000), (1000,)
_FEW_HELD_OUT = "paper, sqrt(n) held out"
_ROWS = {
    # The paper too leaves these out where they are slow.
    "kernel ridge": EVERY_SIZE[:2001],
    "random forest": EVERY_SIZE[:2001],
    # This one is here to explain the paper's slopes.
    _FEW_HELD_OUT: EVERY_SIZE[SLOPES_FROM:],
}


class _Panel(NamedTuple):
    name: str
    scenario: Scenario
    estimators: Mapping[str, Any]
    theory: float | None = None
    # The slopes in the paper's tables, in the order of `_PUBLISHED`.
    published: tuple[float, ...] = ()

    def cases(self, named: Mapping[str, Any] | None = None, **fields: Any) -> list[Case]:
        published = dict(zip(_PUBLISHED, self.published, strict=False))
        return [
            Case(
                self.name,
                self.scenario,
                name,
                estimator,
                theory=self.theory if named is None else None,
                published=published.get(name),
                rows=_ROWS.get(name, EVERY_SIZE),
                **fields,
            )
            for name, estimator in (self.estimators if named is None else named).items()
        ]


_PUBLISHED = "paper", "sieve", "boosting", "GAM"
_UNIVARIATE = (
    _Panel("Scenario 1", paper.univariate1(), MONOTONE, -2 / 3, (-0.738, -0.449, -0.568)),
    _Panel("Scenario 2", paper.univariate2(), MONOTONE, -1, (-1.201, -0.276, -0.720)),
    _Panel("Scenario 3", paper.univariate3(), CONVEX, -0.8, (-0.799, -0.349, -0.590)),
    _Panel("Scenario 4", paper.univariate4(), CONVEX, -1, (-0.895, -0.710, -0.645)),
)
_THREE_WAYS = ADDITIVE | {_FEW_HELD_OUT: estimators.few_held_out}
_ADDITIVE = (
    _Panel("Additive 1", paper.additive1(), _THREE_WAYS, -2 / 3, (-0.717, -0.553, -0.068, -0.738)),
    _Panel("Additive 2", paper.additive2(), _THREE_WAYS, -1, (-0.885, -0.528, -0.633, -0.089)),
    _Panel("Additive 3", paper.additive3(), _THREE_WAYS, -2 / 3, (-0.828, -0.577, -0.107, -0.780)),
    _Panel("Additive 4", paper.additive4(), _THREE_WAYS, -1, (-0.814, -0.571, -0.563, -0.104)),
)
_DENSITIES = (
    _Panel("Laplace", paper.laplace(), DENSITY, -2 / 3),
    _Panel("exponential", paper.exponential(), DENSITY, -1),
)
_NOISES = {
    "normal": noise.normal(),
    "t(3)": noise.student_t(3),
    "t(2)": noise.student_t(2),
    "Pareto(1.5)": noise.pareto(1.5),
    "1% of sd 1": noise.contaminated(outliers=noise.normal(1)),
    "0.1% of sd 10": noise.contaminated(fraction=0.001),
}
_ZIGZAG, _, _SINE, _ = _UNIVARIATE


@dataclasses.dataclass(frozen=True)
class _OneDataSet(Scenario):
    """Every replication has the same rows, so only the estimator's split varies."""

    def sample(self, key: PRNGKeyArray, n: int) -> tuple[Array, ...]:
        return super().sample(jax.random.key(n), n)


def _cases(panels: Sequence[_Panel]) -> list[Case]:
    return [case for panel in panels for case in panel.cases()]


def _rivals(panels: Sequence[_Panel]) -> list[Case]:
    named = _baselines.baselines()
    return [case for panel in panels for case in panel.cases(named)]


def _varying(
    panel: _Panel, name: str, symbol: str, make: Any, values: Sequence[float]
) -> list[Case]:
    return [Case(panel.name, panel.scenario, name, make(v), (symbol, v)) for v in values]


def _bounds(name: str, function: Any, multiples: Sequence[float]) -> list[Case]:
    varied = _varying(
        _ZIGZAG, name, "c", lambda c: functools.partial(function, multiple=c), multiples
    )
    return varied + _ZIGZAG.cases()


def _fixed(panel: _Panel, name: str, shape: Any, Ls: Sequence[float]) -> list[Case]:
    return _varying(panel, name, "L", functools.partial(estimators.given, shape), Ls)


_SLOPES = (1, 2, 2.5, 2.75, 3, 3.25, 3.5, 4, 5, 7, 10, 15)
_CURVATURES = (16, 32, 48, 56, 64, 72, 80, 96, 128, 192, 256)

EXPERIMENTS = {
    "univariate": Experiment(
        "Rates in one dimension",
        _cases(_UNIVARIATE),
        _SIZES,
        _TWO,
        300,
        [tables.slopes, tables.risks],
        {"": figures.rates, "-boxes": figures.risk_boxes, "-fits": figures.fits},
        functools.partial(_rivals, _UNIVARIATE),
    ),
    "bound": Experiment(
        "A bound of c log10(n) on L",
        _bounds("bounded", estimators.bounded, (0.5, 1, 2, 10)),
        _SIZES,
        _TWO,
        500,
        [tables.risks, tables.training_errors],
        {"": figures.training_and_risk},
    ),
    "no-split": Experiment(
        "L chosen up to c log10(n) without a split",
        _bounds("no split", estimators.unsplit, (0.5, 1, 2)),
        _SIZES,
        _TWO,
        500,
        [tables.risks, tables.training_errors, tables.chosen_Ls],
        {"": figures.training_and_risk, "-L": figures.L_boxes},
    ),
    "fixed-L": Experiment(
        "Error against a given L",
        _fixed(_ZIGZAG, "steps", estimators.STEPS, _SLOPES)
        + _fixed(_ZIGZAG, "linear", Monotone("increasing"), _SLOPES)
        + _ZIGZAG.cases()
        + _fixed(_SINE, "convex", Convex("convex"), _CURVATURES)
        + _SINE.cases(),
        (500, 1000, 5000),
        _ONE,
        300,
        [tables.risks],
        {"": figures.against_setting},
    ),
    "splits": Experiment(
        "Variation over the splits of one data set",
        _cases([p._replace(scenario=_OneDataSet(p.scenario.truth)) for p in _UNIVARIATE]),
        (500, 1000, 5000, 10_000),
        _TWO,
        300,
        [tables.risk_quantiles, tables.chosen_Ls],
        {"": figures.risk_boxes, "-L": figures.L_boxes},
    ),
    "pieces": Experiment(
        "Error against the number of pieces",
        [
            case
            for panel, make in zip(
                _UNIVARIATE[1::2], (paper.univariate2, paper.univariate4), strict=True
            )
            for m in range(1, 6)
            for case in panel._replace(scenario=make(m)).cases(
                setting=("m", m), varies_scenario=True
            )
        ],
        (5000,),
        _ONE,
        300,
        [tables.risks],
        {"": functools.partial(figures.against_setting, scale="linear")},
    ),
    "heavy-tails": Experiment(
        "Mean against MedianOfMeans, under heavy-tailed and contaminated noise",
        _cases([_Panel(k, paper.univariate1(v), estimators.SELECTORS) for k, v in _NOISES.items()]),
        (500, 5000),
        _ONE,
        300,
        [tables.risk_quantiles, tables.risks, tables.chosen_Ls],
        {"": figures.risk_boxes, "-L": figures.L_boxes},
    ),
    "cross-fit": Experiment(
        "Cross-fitting with K folds",
        _varying(_ZIGZAG, "cross-fit", "K", estimators.cross_fitted, range(2, 11))
        + _ZIGZAG.cases(),
        _DECADES,
        _TWO[:1],
        500,
        [tables.risks],
        {"": figures.against_setting},
    ),
    "density": Experiment(
        "Two densities",
        _cases(_DENSITIES),
        _SIZES,
        _TWO,
        300,
        [tables.slopes, tables.risks],
        {"": figures.rates, "-fits": figures.fits},
    ),
    "additive": Experiment(
        "Rates of additive models",
        _cases(_ADDITIVE),
        _SIZES,
        _TWO,
        300,
        [tables.slopes, tables.risks],
        {"": figures.rates, "-boxes": figures.risk_boxes},
        functools.partial(_rivals, _ADDITIVE),
    ),
}
