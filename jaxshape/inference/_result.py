"""An inference: the pytree that `infer` returns, and what can be asked of it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshape._compile.placement import on_host_if_small
from jaxshape._io.checks import check_level
from jaxshape._io.extras import require
from jaxshape.inference._ends import Cover, ends_at, ends_of_function
from jaxshape.inference._printout import html_of, text_of
from jaxshape.inference._record import InferenceRecord
from jaxshape.inference._table import rows_of, tested_names
from jaxshape.results._batch import Batch
from jaxshape.results._prediction import at_points, bare


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Inference(InferenceRecord, Batch):
    """A fit and how sure it is, or a batch of those. Made by `infer`.

    Print it for a table of its terms. Call it to predict, as its fit does.

    Attributes:
        fit: What `js.fit` returns for the same arguments.

    >>> x = np.linspace(0, 1, 100)
    >>> result = js.infer(x, x + np.random.default_rng(0).normal(0, 0.1, 100), js.Linear())
    >>> lower, upper = result.band(x)
    >>> bool(np.all((lower < x) & (x < upper)))
    True
    """

    @property
    def status(self) -> Int[Array, "*batch"]:
        """A `Status` code, of the fit and the inference together."""
        return self._findings.status

    @property
    def p_values(self) -> dict[str, Float[Array, "*batch"]]:
        """For each term, by name: the p-value of the hypothesis that it is zero.

        Columns that had no names are `"x"` if there is one, and otherwise `"x[0]"`, `"x[1]"`, ...
        A `By` has two. That of its x is for curves that are all level, and that of its factor is
        for curves that are all the same.
        """
        names = tested_names(self.fit)
        return {name: self._findings.p_values[..., j] for j, name in names.items()}

    @on_host_if_small
    def interval(self, at: Any, level: float = 0.95) -> tuple[Any, Any]:
        """`(lower, upper)`, which hold the truth at each point, or a function of the truth.

        Args:
            at: Points, as in `predict`. Or a function from a `Fit` to an array or a pytree, written
                in JAX, such as `lambda fit: fit.inverse(0.5)`. It may predict, and use
                `derivative`, `inverse`, `components` and `effects`. If it is NaN for many of the
                curves that the rows allow, as an ED50 near an edge is, the ends are infinite.
            level: The coverage to aim for. It is static under `jit`.
        """
        cover = self._cover(level, at_once=False)
        if callable(at):
            return ends_of_function(at, self.fit, self._draws, cover)
        return self._ends(at, cover)

    @on_host_if_small
    def band(self, at: Any, level: float = 0.95) -> tuple[Array, Array]:
        """`(lower, upper)`, which hold the truth at all of these points at once."""
        return self._ends(at, self._cover(level, at_once=True))

    def to_pandas(self, level: float = 0.95) -> Any:
        """The printed table, as a frame with a row for each effect."""
        check_level(level)
        if self.status.ndim:
            raise ValueError("A batch has no one table. Take a member, as in results[0].")
        return require("pandas", "pandas").DataFrame(rows_of(self, level))

    def _cover(self, level: float, *, at_once: bool) -> Cover:
        check_level(level)
        if (draws := self._draws.status.shape[-1]) * (1 - level) < 2 - 1e-6:
            raise ValueError(
                f"{draws:,} draws are too few for level {level}. Raise infer's draws=."
            )
        return Cover(float(level), at_once)

    def _ends(self, at: Any, cover: Cover) -> tuple[Array, Array]:
        ends = at_points(ends_at, self.fit, at, bare(self._draws), self._findings.spare, cover)
        lower, upper = jnp.unstack(ends, axis=self.status.ndim)
        return lower, upper

    def __call__(self, x: Any, *, extrapolate: str | None = None) -> Float[Array, "..."]:
        """The same as `self.fit(x)`."""
        return self.fit(x, extrapolate=extrapolate)

    def __repr__(self) -> str:
        return text_of(self)

    def _repr_html_(self) -> str:
        return html_of(self)
