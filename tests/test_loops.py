"""The benchmarks' counter of round trips, against loops whose counts are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks.loops import round_trips
from jaxshape._compile.dispatch import by_platform, target


@pytest.fixture(autouse=True)
def _for_every_device():
    with target(None):
        yield


def halvings(n):
    """It iterates `n.bit_length()` times, and so tests its condition once more than that."""
    return lax.while_loop(lambda s: s[0] > 0, lambda s: (s[0] // 2, s[1] + 1), (n, 0 * n))[1]


def nested(n):
    return lax.while_loop(lambda s: s[0] > 0, lambda s: (s[0] - 1, s[1] + halvings(s[0])), (n, n))


def in_the_condition(n):
    return lax.while_loop(lambda k: halvings(k) > 2, lambda k: k // 2, n)


def branching(n):
    return lax.cond(n > 10, halvings, lambda n: n, n)


def with_a_derivative(n):
    wrapped = jax.custom_jvp(jax.checkpoint(jax.jit(halvings)))
    wrapped.defjvp(lambda at, along: (wrapped(*at), along[0]))
    return wrapped(n)


@pytest.mark.parametrize(
    ("function", "argument", "expected"),
    [
        (jnp.sort, [3, 1, 2], 0),
        (halvings, 0, 1),
        (halvings, 100, 8),
        (lambda n: (halvings(n), n)[1], 100, 0),
        (lambda n: halvings(halvings(n)), 100, 8 + 4),
        (lambda n: lax.fori_loop(0, 50, lambda _, k: k + 1, n), 1, 0),
        (lambda ns: lax.map(halvings, ns), [1, 100, 4], 2 + 8 + 4),
        (jax.vmap(halvings), [1, 100, 4], 8),
        # The second loop is as long as the first one's result for the member that finished early.
        (lambda ns: halvings(jax.vmap(halvings)(ns)[0]), [1, 100], 8 + 2),
        (nested, 4, 5 + (4 + 3 + 3 + 2)),
        (in_the_condition, 8, 3 + (5 + 4 + 3)),
        (branching, 3, 1),
        (branching, 100, 1 + 8),
        (jax.vmap(branching), [3, 4], 4),
        (with_a_derivative, 100, 8),
        (by_platform(halvings, lambda n: halvings(n * n), scalar=False), 100, 15),
        (jax.vmap(by_platform(halvings, lambda n: halvings(n * n), scalar=False)), [3, 100], 15),
    ],
)
def test_loops_of_known_count(function, argument, expected):
    assert round_trips(function, np.array(argument, np.int32)) == expected


def test_arguments_may_be_pytrees_and_keys():
    def function(named, key):
        return halvings(named["n"] + jax.random.randint(key, (), 0, 2, np.int32))

    assert round_trips(function, {"n": np.int32(100)}, jax.random.key(0)) == 8


def test_a_loop_that_cannot_be_reached_is_not_taken_for_none():
    mesh, same = jax.sharding.Mesh(jax.devices()[:1], ("a",)), jax.sharding.PartitionSpec()
    with pytest.raises(NotImplementedError, match="shard_map"):
        round_trips(jax.shard_map(halvings, mesh=mesh, in_specs=same, out_specs=same), np.int32(3))
