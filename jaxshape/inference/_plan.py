"""What inference must know of a table before it is compiled: each term's kind and size."""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxshape._base.units import Unit, Wide
from jaxshape._solvers.constrained.adaptation import MOST_JUMPS
from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape._solvers.constrained.penalised_spline import PIECES
from jaxshape.inputs._data import Data
from jaxshape.inputs._instruments import level_count
from jaxshape.losses._loss import Likelihood
from jaxshape.procedures.auto._auto import Auto
from jaxshape.procedures.penalised._pooled_curves import PooledCurves
from jaxshape.shapes._bivariate import MODES, Bivariate
from jaxshape.shapes._by import By
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._paired import Paired, partners
from jaxshape.shapes._periodic import Periodic
from jaxshape.shapes._with_missing import WithMissing
from jaxshape.shapes.additive._additive import Additive, shapes_by_column, takes_missing, terms_of
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._shape import Shape

JUMPS = MOST_JUMPS
# A curve has a slope at each knot, and a height for each jump.
CURVE_COLUMNS = PIECES + 1 + JUMPS
# The model is dense. These limit its coefficients, and its rows times its coefficients.
MOST_COEFFICIENTS, MOST_CELLS = 2500, 2**27
# So many rows must be left over to estimate the noise, unless a likelihood gives it.
_SPARE_ROWS = 2
_FREE = Monotone()
# A curve's bandwidth is the pilot's over this, and at most this share of the range, so that one
# which looks straight may still bend.
LOOSER, WIDEST = 1.5, 0.15
# Up to so many groups are few, and each has so many jumps. More share about so many coefficients.
_FEW_GROUPS, _JUMPS_OF_A_GROUP, _FOR_MANY_GROUPS = 16, 4, 1500


class GroupSizes(NamedTuple):
    """The coefficients of a `By`."""

    are_few: bool
    modes: int  # of each group, with its height and its slope
    jumps: int
    shared_jumps: int
    total: int

    @classmethod
    def of(cls, term: By) -> Self:
        is_straight, are_few = PooledCurves(term).is_straight, term.count <= _FEW_GROUPS
        most = len(PooledCurves(term).bends) - 1
        modes = min(max(_FOR_MANY_GROUPS // term.count, 2 + 2 * term.is_cyclic), most)
        own, shared = (0, 0) if is_straight else (_JUMPS_OF_A_GROUP, 0) if are_few else (0, JUMPS)
        return cls(are_few, modes, own, shared, most + shared + term.count * (modes + own))


def is_sum(shape: Shape) -> bool:
    """Whether it is a sum of functions of one column each. One column alone is such a sum."""
    return shape.univariate or isinstance(shape, Additive | Auto)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """Each term is a `Categorical`, a `Linear`, paired, or a curve.

    A curve is `Constrained`, `Periodic`, or else `Monotone()`, which stands for one of any shape.
    """

    terms: tuple[Shape, ...]
    sizes: tuple[int, ...]  # each term's coefficients, besides that of a missing x
    takes_missing: bool
    is_lone: bool  # whether it is one term, which holds its own constant
    is_likelihood: bool  # whether it is one of counts or trials, which gives their variance
    draws: int
    endogenous: int | None  # the column that has instruments

    @classmethod
    def of(cls, data: Data, shape: Shape, draws: int = 0, *, bends_lines: bool = False) -> Self:
        """With `bends_lines`, a `Linear` term is modelled as a curve."""
        if not is_sum(shape):
            raise ValueError(
                f"Inference needs a shape of one column, Additive or Auto, and "
                f"{type(shape).__name__} is a surface. Make it a term of an Additive, with a pair "
                "of columns as its key, or use js.confidence_interval."
            )
        width = data.x.shape[1]
        named = (_FREE,) * width if isinstance(shape, Auto) else terms_of(shape, width)
        terms = tuple(map(_modelled_as, named))
        line = CURVE_COLUMNS if bends_lines else 1
        sizes = tuple(_size(data, j, term, line) for j, term in enumerate(terms))
        is_lone = width == 1 and not isinstance(shape, Additive)
        counts = isinstance(data.loss, Likelihood) and data.loss._counts
        return cls(
            terms,
            sizes,
            takes_missing(shape),
            is_lone,
            counts,
            draws,
            getattr(data.instruments, "column", None),
        )

    def is_factor(self, j: int) -> bool:
        return isinstance(self.terms[j], Categorical)

    def is_curve(self, j: int) -> bool:
        return not isinstance(self.terms[j], Categorical | Paired) and self.sizes[j] > 1

    def is_cyclic(self, j: int) -> bool:
        return isinstance(self.terms[j], Periodic)

    @property
    def pairs(self) -> dict[int, int]:
        """For each paired term, its second column."""
        return partners(self.terms)

    @property
    def by_column(self) -> list[Shape]:
        """The terms, and then those of the second columns."""
        return shapes_by_column(Additive(self.terms), 0) if self.pairs else list(self.terms)

    def constraint(self, j: int) -> Constraint:
        term = getattr(self.terms[j], "shape", self.terms[j])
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
        own = [size - 1 if self.is_factor(j) else min(size, 2) for j, size in enumerate(self.sizes)]
        groups = (term for term in self.terms if isinstance(term, By))
        own += [2 * term.count - 3 for term in groups if GroupSizes.of(term).are_few]
        return 1 + sum(own) + _SPARE_ROWS * (not self.is_likelihood)

    def is_too_large(self, rows: int) -> bool:
        count = len(self.owners)
        return count > MOST_COEFFICIENTS or rows * count > MOST_CELLS

    def check_size(self, rows: int) -> None:
        if self.is_too_large(rows):
            raise ValueError(
                f"Inference takes at most {MOST_COEFFICIENTS:,} coefficients, and {MOST_CELLS:,} "
                f"rows times coefficients, but here {rows:,} rows have {len(self.owners):,}. A "
                f"curve has {CURVE_COLUMNS}, a surface {MODES**2}, a factor one for each "
                "level, a By two or more for each, and js.Linear() one. "
                "Use fewer rows or terms, or pass a factor of many levels as clusters=."
            )

    @property
    def for_the_pilot(self) -> Shape:
        """The sum in which no curve has a constraint."""
        is_free = (self.is_curve(j) and not self.is_cyclic(j) for j in range(len(self.terms)))
        return self.joined(
            [_FREE if own else t for own, t in zip(is_free, self.terms, strict=True)]
        )

    def joined(self, terms: list[Shape]) -> Shape:
        each = [WithMissing(term) if self.takes_missing else term for term in terms]
        return each[0] if self.is_lone else Additive(each)


def _modelled_as(term: Shape) -> Shape:
    if isinstance(term, By):
        own = _modelled_as(term.shape)
        return dataclasses.replace(term, shape=Constrained(*own.words) if term.is_exact else own)  # type: ignore[attr-defined]
    if isinstance(term, Bivariate):
        return Bivariate()
    return term if isinstance(term, Categorical | Linear | Constrained | Periodic) else _FREE


def _size(data: Data, column: int, term: Shape, line: int) -> int:
    if isinstance(term, Categorical):
        return level_count(data, column, term)
    if isinstance(term, By):
        return GroupSizes.of(term).total
    if isinstance(term, Bivariate):
        return MODES**2
    return line if isinstance(term, Linear) else CURVE_COLUMNS
