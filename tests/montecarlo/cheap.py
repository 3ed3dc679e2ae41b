"""Estimators that compile at once, and whose risk is known."""

import jax.numpy as jnp

import jaxshape as js

FLAT = js.Scenario(jnp.zeros_like)


def mean(x, y, key):
    return lambda t: jnp.full(len(t), y.mean())


def run(scenario=FLAT, estimators=None, sizes=(20, 50), replications=23, **options):
    estimators = estimators or {"mean": mean}
    return js.simulate(scenario, estimators, sizes, replications, **{"progress": False} | options)
