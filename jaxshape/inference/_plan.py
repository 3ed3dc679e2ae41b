"""What inference must know of a table before it is compiled: each term's kind and size."""

import dataclasses
from typing import Self

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxshape._base.units import Unit, Wide
from jaxshape._compile.tracing import is_traced
from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape._solvers.constrained.penalised_spline import PIECES
from jaxshape.inputs._data import Data
from jaxshape.losses._loss import Likelihood
from jaxshape.procedures.auto._auto import Auto
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._with_missing import WithMissing
from jaxshape.shapes.additive._additive import Additive, takes_missing, terms_of
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._shape import Shape

JUMPS = 8
# A curve has a slope at each knot, and a height for each jump.
CURVE_COLUMNS = PIECES + 1 + JUMPS
# The model is dense. These limit its coefficients, and its rows times its coefficients.
MOST_COEFFICIENTS, MOST_CELLS = 2500, 2**27
# So many rows must be left over to estimate the noise, unless a likelihood gives it.
_SPARE_ROWS = 2
_FREE = Monotone()


def is_sum(shape: Shape) -> bool:
    """Whether it is a sum of functions of one column each. One column alone is such a sum."""
    return shape.univariate or isinstance(shape, Additive | Auto)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """Each term is a `Categorical`, a `Linear` or a curve, which may be `Constrained`."""

    terms: tuple[Shape, ...]
    sizes: tuple[int, ...]  # each term's coefficients, besides that of a missing x
    takes_missing: bool
    is_lone: bool  # whether it is one term, which holds its own constant
    is_likelihood: bool  # whether it is one of counts or trials, which gives their variance
    draws: int

    @classmethod
    def of(cls, data: Data, shape: Shape, draws: int = 0, *, bends_lines: bool = False) -> Self:
        """With `bends_lines`, a `Linear` term is modelled as a curve."""
        if not is_sum(shape):
            raise ValueError(
                f"Inference needs a shape of one column, Additive or Auto, and "
                f"{type(shape).__name__} is a surface. For that, use js.confidence_interval."
            )
        width = data.x.shape[1]
        named = (_FREE,) * width if isinstance(shape, Auto) else terms_of(shape, width)
        kinds = Categorical | Linear | Constrained
        terms = tuple(term if isinstance(term, kinds) else _FREE for term in named)
        line = CURVE_COLUMNS if bends_lines else 1
        sizes = tuple(
            _levels(data, j, term)
            if isinstance(term, Categorical)
            else (line if isinstance(term, Linear) else CURVE_COLUMNS)
            for j, term in enumerate(terms)
        )
        is_lone = width == 1 and not isinstance(shape, Additive)
        counts = isinstance(data.loss, Likelihood) and data.loss._counts
        return cls(terms, sizes, takes_missing(shape), is_lone, counts, draws)

    def is_factor(self, j: int) -> bool:
        return isinstance(self.terms[j], Categorical)

    def is_curve(self, j: int) -> bool:
        return not self.is_factor(j) and self.sizes[j] > 1

    def constraint(self, j: int) -> Constraint:
        term = self.terms[j]
        return term.constraint if isinstance(term, Constrained) else Constraint()

    def bounds(self, unit: Unit) -> Float[Array, " 2"]:
        """In standard units. Only a lone term can have any."""
        stated = getattr(self.terms[0], "bounds", np.array([-np.inf, np.inf]))
        return unit.standardise(Wide.of(stated, unit.origin.dtype))

    @property
    def curves(self) -> np.ndarray:
        return np.array([j for j in range(len(self.terms)) if self.is_curve(j)], np.int32)

    @property
    def owners(self) -> np.ndarray:
        """The term of each coefficient. The first is the constant, which has none."""
        sizes = np.add(self.sizes, self.takes_missing)
        return np.append(-1, np.repeat(np.arange(len(sizes)), sizes)).astype(np.int32)

    def own(self, j: int) -> slice:
        """One term's coefficients."""
        first, last = np.searchsorted(self.owners, [j, j + 1]).tolist()
        return slice(first, last)

    @property
    def least_rows(self) -> int:
        own = (size - 1 if self.is_factor(j) else min(size, 2) for j, size in enumerate(self.sizes))
        return 1 + sum(own) + _SPARE_ROWS * (not self.is_likelihood)

    def is_too_large(self, rows: int) -> bool:
        count = len(self.owners)
        return count > MOST_COEFFICIENTS or rows * count > MOST_CELLS

    def check_size(self, rows: int) -> None:
        if self.is_too_large(rows):
            raise ValueError(
                f"Inference takes at most {MOST_COEFFICIENTS:,} coefficients, and {MOST_CELLS:,} "
                f"rows times coefficients, but here {rows:,} rows have {len(self.owners):,}. A "
                f"curve has {CURVE_COLUMNS}, a factor one for each level, and js.Linear() one. "
                "Use fewer rows or terms, or pass a factor of many levels as clusters=."
            )

    def with_curves(self, curve: Shape) -> Shape:
        """The sum that has this shape for each curve."""
        return self.joined([curve if self.is_curve(j) else t for j, t in enumerate(self.terms)])

    def joined(self, terms: list[Shape]) -> Shape:
        each = [WithMissing(term) if self.takes_missing else term for term in terms]
        return each[0] if self.is_lone else Additive(each)


def _levels(data: Data, column: int, term: Categorical) -> int:
    if count := len(data.columns.levels_of(column) or ()) or term.levels:
        return count
    if is_traced(data.x):
        raise TypeError(
            "Under a transformation a factor's levels must be known beforehand. "
            "Use js.Categorical(levels=...)."
        )
    codes = np.asarray(data.x)[:, column]
    return max(len(np.unique(codes[~np.isnan(codes)])), 1)
