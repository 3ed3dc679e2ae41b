"""The one rule that picks a procedure for a call. The first row that applies is taken.

| the call | procedure |
| --- | --- |
| has instruments, or a `By` or a surface among its terms | `Penalised` |
| gives all of L, or has none to choose | `Known` |
| has a shape that tunes itself, as `Auto` does | `SelfTuned` |
| states a split, a selector or `refit=False` | `HeldOut` |
| has built-in terms, of which one is `Auto` or `Periodic` | `Penalised` |
| has clusters | `HeldOut` |
| has only penalised terms, or under another loss built-in cones too | `Penalised` |
| has a built-in curve, or a sum of those | `Averaged` |
| is any other | `HeldOut`, on one half |

A *cone* is a shape whose L is a bound, and not a penalty. Under a loss other than squared error,
`Known` and `HeldOut` solve cones exactly. `Penalised` takes every loss, and any other choice
is wrapped in `LocalScoring`. `Auto` is then `Blended` with the penalised fit.
"""

from jax import lax

from jaxshape._compile.tracing import Numbers
from jaxshape.inputs._data import Sample
from jaxshape.inputs._request import Request
from jaxshape.losses._negative_binomial import NegativeBinomial
from jaxshape.procedures._held_out import HeldOut
from jaxshape.procedures._known import Known, fit_at_each
from jaxshape.procedures._procedure import Procedure
from jaxshape.procedures._safeguards import Safeguards, is_sum_of_curves
from jaxshape.procedures._self_tuned import SelfTuned
from jaxshape.procedures.auto._auto import Auto
from jaxshape.procedures.auto._blended import Blended
from jaxshape.procedures.averaged._averaged import Averaged
from jaxshape.procedures.other_losses._local_scoring import LocalScoring
from jaxshape.procedures.penalised._penalised import Penalised
from jaxshape.results._fit import Fit
from jaxshape.shapes._free import Free
from jaxshape.shapes._k_monotone import Convex, KMonotone
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._periodic import Periodic
from jaxshape.shapes.additive._additive import Additive, has_pairs, terms_of
from jaxshape.shapes.protocols._penalised import Penalised as PenalisedShape
from jaxshape.shapes.protocols._self_tuning import SelfTuning
from jaxshape.shapes.protocols._shape import Shape, fits_as
from jaxshape.shapes.protocols._vector_L import entries_of


def choose(sample: Sample, shape: Shape, request: Request) -> Procedure:
    if request.instruments is not None:
        return Penalised(None, request.clusters, request.instruments)
    if has_pairs(shape):
        return Penalised(request.known if request.Ls is None else request.Ls[0], request.clusters)
    if request.Ls is None and _is_penalised(sample, shape, request):
        return Penalised(request.known, request.clusters)
    exact = sample.loss is not None and _is_cone(sample, shape)
    chosen = _least_squares(sample, shape, request, exact=exact)
    is_solved = sample.loss is None or (exact and isinstance(chosen, Known | HeldOut))
    if is_solved:
        return chosen
    is_blended = isinstance(shape, Auto) and 1 in shape.orders and fits_as(shape, Auto)
    return Blended(LocalScoring(chosen)) if is_blended else LocalScoring(chosen)


def _least_squares(sample: Sample, shape: Shape, request: Request, *, exact: bool) -> Procedure:
    if request.Ls is not None:
        return Known(request.Ls)
    if isinstance(shape, SelfTuning):
        return SelfTuned(request.key)
    if request.is_default and is_sum_of_curves(shape) and not (exact and shape.univariate):
        return Averaged(request.key, request.known)
    safeguards = Safeguards.suited_to(shape, request.select, sample.width, stated=request.stated)
    return HeldOut(
        request.select,
        request.split,
        request.key,
        request.known,
        request.refit,
        safeguards._replace(rivals=False) if exact else safeguards,
    )


def fit_each(sample: Sample, shape: Shape, Ls: Numbers) -> Fit:
    """A batch of the fits that `choose` would give for each of these known L."""
    if has_pairs(shape):
        return lax.map(lambda L: Penalised(L)(sample, shape), Ls)
    if sample.loss is None or _is_cone(sample, shape):
        return fit_at_each(sample, shape, Ls)
    return lax.map(lambda L: LocalScoring(Known(L[None]))(sample, shape), Ls)


def _is_penalised(sample: Sample, shape: Shape, request: Request) -> bool:
    terms = terms_of(shape, sample.width)
    is_smooth = any(isinstance(term, Free | Periodic) for term in terms)
    if not (request.is_default or (is_smooth and request.clusters is not None)):
        return False
    stand_ins = is_smooth or (sample.loss is not None and request.known is None)
    return (shape.univariate or fits_as(shape, Additive)) and all(
        isinstance(term, PenalisedShape)
        or (stand_ins and fits_as(term, Monotone, Convex, KMonotone))
        for term in terms
    )


def _is_cone(sample: Sample, shape: Shape) -> bool:
    roles = {entry.role for entry in entries_of(shape, sample.width)}
    # The exact solvers pool rows and know one loss, where this one's varies by row and by round.
    is_fixed = not isinstance(sample.loss, NegativeBinomial)
    return is_fixed and "penalty" not in roles and not isinstance(shape, SelfTuning)
