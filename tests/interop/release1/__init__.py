"""Pickles and a half-finished checkpoint from commit f149acc, which later releases must open.

They were written by `python -m tests.interop.release1`, with that commit's `jaxshape` on the path.
Never rewrite them.
"""

import functools
from pathlib import Path

import jaxshape as js

FOLDER = Path(__file__).parent


def settings():
    """What a user may have pickled, or run a study of, besides a result."""
    named = {name: getattr(js.scenarios, name)() for name in js.scenarios.__all__}
    shapes = js.Monotone(), js.Convex(), js.KMonotone(3), js.Additive([js.Convex(), js.Monotone()])
    shapes += js.MultiIndex(2), js.CoordinateMonotone((1, 2), "lse"), js.MultiConvex(), js.Auto([1])
    options = [{"shape": shape} for shape in shapes]
    options += [{"select": js.Mean([0, 1])}, {"select": js.MedianOfMeans(blocks=3)}]
    options += [{"split": split} for split in (js.Holdout(0.8), js.CrossFit(3), js.InSample())]
    named |= {f"fit {k}": functools.partial(js.fit, **own) for k, own in enumerate(options)}
    return named | {"density": js.fit_density}


def public():
    """Every public function and class. A pickle holds the module of each."""
    return [
        getattr(module, name)
        for module in (js, js.project, js.plot, js.scenarios)
        for name in module.__all__
        if callable(getattr(module, name))
    ]


def study(replications, **options):
    scenario = js.scenarios.additive1(js.scenarios.contaminated(js.scenarios.student_t()))
    estimators = {"ours": functools.partial(js.fit, shape=js.Additive(), split=js.Holdout(0.6))}
    return js.simulate(scenario, estimators, [40], replications, 5, progress=False, **options)
