"""All the arguments of a call to `fit` or `infer`, once x and y have been read."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax

from jaxshape._compile.placement import is_eager
from jaxshape.inputs._data import Data
from jaxshape.inputs._instruments import apart_from_x, with_instruments
from jaxshape.inputs._loss import with_loss
from jaxshape.inputs._request import Options
from jaxshape.inputs._responses import Responses, for_one
from jaxshape.inputs._table_shapes import read_problem
from jaxshape.losses._loss import Loss
from jaxshape.losses._squared import Squared
from jaxshape.shapes.protocols._shape import Shape

T = TypeVar("T")


class Call(NamedTuple):
    """With many `responses`, `data` has what they share, and a y that stands in for them."""

    data: Data
    shape: Shape
    loss: Loss
    missing: str
    options: Options
    responses: Responses | None = None

    @classmethod
    def of(
        cls,
        x: Any,
        y: Any,
        shape: Shape | None,
        options: Options,
        *,
        loss: Loss,
        weights: Any,
        clusters: Any,
        missing: str,
        instruments: Any = None,
        endogenous: Any = None,
    ) -> Self:
        if instruments is not None:
            _check_for_instruments(options, loss, missing)
            x, instruments = apart_from_x(x, instruments)
        elif endogenous is not None:
            raise ValueError("endogenous= names the column that instruments= are for. Give both.")
        if (responses := Responses.of(y, weights)) is not None:
            y, weights = responses.typical, weights if responses.weights is None else None
        data, shape = read_problem(
            x,
            y,
            weights,
            shape,
            missing,
            default=options.leave_L_to_us,
            loss=loss,
            clusters=clusters,
        )
        if instruments is not None:
            data, shape = with_instruments(data, shape, instruments, endogenous, missing)
        if responses is not None:
            responses.check(data, missing)
        return cls(data, shape, loss, missing, options, responses)

    @property
    def is_eager(self) -> bool:
        return is_eager(self.data, self.loss, self.options, self.responses)

    def under_its_loss(self) -> tuple[Data, Shape]:
        """One bad response among many raises nothing."""
        checks_y = self.responses is None
        return with_loss(self.data, self.shape, self.loss, self.missing, checks_y=checks_y)

    def of_response(self, place: int) -> Self:
        """With that response as the y of its data."""
        assert self.responses is not None
        values, _, weights = self.responses
        own = values[:, place], None if weights is None else weights[:, place]
        return self._replace(data=for_one(self.data, *own, self.missing))

    def mapped(self, function: Callable[[Self], T]) -> T:
        """The function of each response's own call, under `vmap`."""

        def one(y: Any, weights: Any) -> T:
            data = for_one(self.data, y, weights, self.missing)
            return function(self._replace(data=data, responses=None))

        assert self.responses is not None
        return jax.vmap(one, 1)(self.responses.values, self.responses.weights)


def _check_for_instruments(options: Options, loss: Loss, missing: str) -> None:
    if not options.leave_L_to_us:
        raise ValueError(
            "A fit with instruments chooses its own smoothness, so it takes no L, select, split or "
            "refit. Held-out error would choose the biased fit."
        )
    if type(loss) is not Squared or missing == "level":
        raise ValueError("A fit with instruments takes only squared error, and no missing='level'.")
