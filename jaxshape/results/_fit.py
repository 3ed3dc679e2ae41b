"""A fit: the pytree that `fit` returns, and what can be asked of it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxshape._compile.placement import on_host_if_small
from jaxshape._io.checks import check_count
from jaxshape._io.display import as_html, as_text
from jaxshape._io.status import Status, failed
from jaxshape.losses._loss import rescaled
from jaxshape.results._batch import Batch
from jaxshape.results._curve_reading import along_columns_of_x, check_derivative
from jaxshape.results._effects import effects_of, factor_named
from jaxshape.results._inverse import inverse_of
from jaxshape.results._prediction import (
    Way,
    at_points,
    components_at,
    derivatives_at,
    evaluate,
    index_of,
    intercept_of,
    mixture_of,
    part_of,
)
from jaxshape.results._record import FitRecord
from jaxshape.results._summary import summary_lines, title_of

_SUMS = "Additive, MultiIndex or Auto"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(FitRecord, Batch):
    """A fitted function, or a batch of them: call it to predict. Made by `fit` and `fit_path`.

    A batch has a length, and indexes as its `status` does. One of a frame's responses also takes
    their names.

    Attributes:
        L: In the units of the data. With `CrossFit` and `refit=False`, one for each fold.
        direction: +1 or -1; likewise one for each fold.
        status: A `Status` code.
        selection: A `Selection`, or None if L was given.
        shape: The `Shape` that was fitted.
        loss: The `Loss` that it was fitted under.

    >>> js.fit([1, 2, 3], [2, 1, 3], L=0)
    Fit of Monotone(direction='auto', interpolation='linear')
      rows          3
      curve         never falls: slope at least 0
      L             0 (given)
      status        OK
    """

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether the status is `Status.OK`."""
        return self.status == int(Status.OK)

    @property
    def intercept(self) -> Float[Array, "*batch"]:
        """For a sum of terms: the constant to which the components add."""
        self._require("intercept", _SUMS)
        return part_of(intercept_of, self)

    @property
    def index(self) -> Float[Array, "*batch m d"]:
        """For `MultiIndex`: the unit directions. Link i is a function of `x @ index[i]`."""
        self._require("index", "MultiIndex", "loadings")
        return part_of(index_of, self)

    @property
    def mixture(self) -> Any:
        """For `Auto`: a `Mixture`, with each member's order, direction, L and weight."""
        self._require("mixture", "Auto")
        return mixture_of(self)

    def components(self, x: Any, *, extrapolate: str | None = None) -> Float[Array, "... terms"]:
        """For `Additive`, `MultiIndex` and `Auto`: each term at new points, as in the predictor.

        Each has weighted mean zero over the rows that were fitted. The arguments are as in
        `predict`. The result has one more axis, last, whose sum is the predictor less `intercept`.
        """
        self._require("components", _SUMS)
        terms = at_points(components_at, self, x, Way(extrapolate))
        return jnp.moveaxis(terms, self.status.ndim, -1)

    def effects(self, name: Any = 0) -> dict[Any, Float[Array, "*batch"]]:
        """A factor's effects by level name, on the predictor's scale.

        As in `components`, their weighted mean over the fitted rows is zero. The difference of two
        is a coefficient of a linear model, such as the logarithm of an odds ratio.

        The factor of a `By` has each group's height: the mean of its curve over all the rows' x.

        Args:
            name: The factor's column. If x had no names, it is the column's position.

        >>> fit = js.fit({"site": ["a", "a", "b", "b"]}, [1, 3, 6, 8], L=0)
        >>> {level: float(effect) for level, effect in fit.effects("site").items()}
        {'a': -2.5, 'b': 2.5}
        """
        return effects_of(self, factor_named(self, name))

    def linear_predictor(self, x: Any, *, extrapolate: str | None = None) -> Float[Array, "..."]:
        """The fit on the scale on which it has its shape, such as log odds or the log of a rate.

        Under a loss with no link it is the prediction. The arguments are as in `predict`.

        >>> fit = js.fit([0, 0, 1, 1], [1, 3, 7, 9], L=0, loss=js.Poisson())
        >>> np.exp(fit.linear_predictor([0, 1])).round(4).tolist()
        [2.0, 8.0]
        """
        return at_points(evaluate, self, x, Way(extrapolate, linked=True))

    def derivative(
        self, x: Any, order: int = 1, *, extrapolate: str | None = None
    ) -> Float[Array, "..."]:
        """A derivative of the fitted curve, in the units of the data; for dates, per second.

        With several columns the result has one more axis, last, with the derivative along each; a
        factor's is NaN. At a corner it is that of one side. A shape whose curve does not have the
        derivative, such as a step function, raises. The other arguments are as in `predict`.

        >>> x = np.linspace(0, 1, 50)
        >>> round(float(js.fit(x, x**2, js.Constrained("increasing")).derivative(0.5)), 2)
        1.0
        """
        check_count("order", order, 1)
        check_derivative(self.shape, len(self._columns.names), order)
        slopes = at_points(derivatives_at, self, x, Way(extrapolate, int(order)))
        slopes = along_columns_of_x(
            self._columns, jnp.moveaxis(slopes, self.status.ndim, -1), order
        )
        return slopes[..., 0] if slopes.shape[-1] == 1 else slopes

    @on_host_if_small
    def inverse(self, level: Any, at: Mapping[Any, Any] | None = None) -> Any:
        """The least x at which a monotone curve reaches each level, such as an ED50.

        It is NaN for a level that the curve does not take within its data. For dates it is in
        seconds since 1970. A curve that both rises and falls raises, or under a transformation
        gives NaN.

        Args:
            level: On the scale of y.
            at: For a sum: the values of all its columns but one, as in `{"drug": "A"}`. The result
                is that one column's. If the values are arrays, their axes come before the level's.
                A fit of one `By` needs none, and then gives a dict by level name.

        >>> fit = js.fit([1, 2, 3, 4], [0, 2, 2, 6], js.Constrained("increasing", smooth=False))
        >>> fit.inverse([1, 2, 7]).round(3).tolist()
        [1.5, 2.0, nan]
        """
        return inverse_of(self, level, at)

    @property
    def first_stage_F(self) -> Float[Array, "*batch"]:
        """For a fit with instruments: their strength, as an F that allows for unequal variance."""
        if self._strength is None:
            raise AttributeError("Only a fit with instruments has a first stage.")
        return self._strength.F

    @property
    def gap(self) -> Float[Array, "*batch"]:
        """For `MultiConvex`: how far the training mean squared error can be above the least.

        It also bounds the weighted mean squared distance of the fitted values from the exact
        ones. Of a mean of several fits, it is the largest of theirs.
        """
        self._require("gap", "MultiConvex")
        gaps = rescaled(self._loss, self._curves.gap.max(axis=-1), self._y_unit.exponent)
        return jnp.where(failed(self.status), jnp.nan, gaps)

    def _require(self, part: str, shapes: str, attribute: str | None = None) -> None:
        """A fit reports what its curve has."""
        if not hasattr(self._curves, attribute or part):
            raise AttributeError(
                f"A fit of {type(self.shape).__name__} has no {part}. "
                f"For that, fit with shape {shapes}."
            )

    def __call__(self, x: Any, *, extrapolate: str | None = None) -> Float[Array, "..."]:
        """The same as `predict(self, x)`."""
        return at_points(evaluate, self, x, Way(extrapolate))

    def __repr__(self) -> str:
        return as_text(title_of(self.shape), summary_lines(self))

    def _repr_html_(self) -> str:
        return as_html(title_of(self.shape), summary_lines(self))


def predict(fit: Fit, x: Any, *, extrapolate: str | None = None) -> Float[Array, "..."]:
    """The fitted function at new points, on the scale of y.

    Args:
        fit: A fit, which may have leading batch axes.
        x: For one covariate, an array of any shape; a column (m, 1) counts as (m,). For d of them,
            shape (..., d). A frame, a dict, or a Series that is labelled by the names of the
            columns is matched by name.
        extrapolate: Outside the data, `"edge"` holds each curve's edge value, `"linear"` goes on
            along a straight line, `"limited"` goes on for 30% of the column's range and then holds,
            and `"nan"` gives NaN. The default is `"limited"` for a built-in curve or a sum of
            those, if it was fitted with no `L`, `select`, `split` or `refit`. Otherwise, under a
            loss with a link, and for `Constrained(smooth=False)`, it is `"edge"`.

    Returns:
        Shape `(*batch, *points)`. It is NaN at a point that is, and everywhere for a failed fit.

    >>> js.predict(js.fit([0, 1], [0, 2], L=0), [0.5, 7]).tolist()
    [1.0, 2.0]
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must come from js.fit or js.fit_path, not be a {type(fit).__name__}.")
    return at_points(evaluate, fit, x, Way(extrapolate))
