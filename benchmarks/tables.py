"""The lines of the tables that the accuracy benchmarks print."""

import functools

import jaxshape as js


def show(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def fitting(shape=None, **options):
    return functools.partial(js.fit, shape=shape, **options)


def flat_beyond(estimator):
    """As the peers from R are."""
    return lambda x, y, key: functools.partial(estimator(x, y, key=key), extrapolate="edge")


def ratios(study, ours, theirs, digits=2):
    """Of the mean risks at each size, with their Monte Carlo errors, for one scenario."""
    each = zip(*study.compare(ours, theirs)["mean"]["ratio"], strict=True)
    return [f"{ratio:.{digits}f} ± {error:.{digits}f}" for ratio, error in each]
