"""The curves on [0, 1] against which `Auto` is tuned and measured."""

import jax.numpy as jnp


def _broken(x, knots, values):
    return jnp.interp(x, jnp.array(knots), jnp.array(values))


# Most settings of Auto's projections were chosen on these, and none on the paper's scenarios.
DEVELOPMENT = {
    "sine": lambda x: jnp.sin(5 * x),
    "bump": lambda x: x + jnp.exp(-(((x - 0.6) / 0.06) ** 2)),
    "chirp": lambda x: 0.6 * jnp.sin(14 * x**2),
    "cusp": lambda x: jnp.abs(x - 0.4) ** 0.5,
    "jumps both ways": lambda x: jnp.sin(3 * x) + 0.7 * (x > 0.3) - 0.9 * (x > 0.72),
    "jump": lambda x: -(x**2) - 1.2 * (x > 0.55),
    "line": lambda x: 1 + 0.8 * x,
    "exponential": lambda x: jnp.exp(3 * x) / 10,
    "kinks": lambda x: _broken(x, [0, 0.2, 0.45, 0.8, 1], [0, 0.7, 0.5, 1.3, 0.6]),
    "logistic": lambda x: 1 / (1 + jnp.exp(-25 * (x - 0.5))),
    "hinge": lambda x: 2 * jnp.maximum(x - 0.35, 0) - 0.6 * x**2,
    "sawtooth": lambda x: 0.5 * jnp.floor(5 * x) - 2 * x,
    "hump": lambda x: jnp.exp(-((x - 0.4) ** 2) / 0.06),
    "wave": lambda x: 0.5 * jnp.cos(11 * x + 1),
    "logarithm": lambda x: 0.4 * jnp.log(x + 0.03),
}

# These chose everything about the smooth fits, the price of a member's variance, and the fine grid.
TUNING = {
    "constant": lambda x: 0 * x + 1,
    "slope": lambda x: -1.5 * x,
    "parabola": lambda x: 3 * (x - 0.3) ** 2,
    "gentle": lambda x: jnp.cos(2.5 * x),
    "two waves": lambda x: 0.6 * jnp.sin(7 * x + 0.5) + 0.3 * jnp.cos(15 * x),
    "quick": lambda x: 0.7 * jnp.sin(20 * x),
    "damped": lambda x: 1.3 * jnp.exp(-3 * x) * jnp.cos(16 * x),
    "runge": lambda x: 1 / (1 + 80 * (x - 0.45) ** 2),
    "two peaks": lambda x: (
        jnp.exp(-(((x - 0.25) / 0.12) ** 2)) - 0.7 * jnp.exp(-(((x - 0.7) / 0.05) ** 2))
    ),
    "sweep": lambda x: 0.7 * jnp.cos(4 / (x + 0.3)),
    "arctan": lambda x: 0.4 * jnp.arctan(18 * (x - 0.35)),
    "gompertz": lambda x: 1.2 * jnp.exp(-6 * jnp.exp(-7 * x)),
    "root": lambda x: 1.2 * jnp.sqrt(x),
    "decay": lambda x: jnp.exp(-6 * x),
    "tent": lambda x: 1 - 2.2 * jnp.abs(x - 0.58),
    "trapezium": lambda x: _broken(x, [0, 0.15, 0.4, 0.7, 1], [0, 0, 1, 1, 0.2]),
    "broken": lambda x: _broken(x, [0, 0.28, 0.52, 0.77, 1], [0.2, 1, 0.1, 0.8, 0.5]),
    "arches": lambda x: jnp.abs(jnp.sin(5.5 * x)),
    "ramp": lambda x: jnp.clip(3 * (x - 0.3), 0, 1),
    "bell": lambda x: 1.1 * jnp.exp(-(((x - 0.62) / 0.2) ** 2)),
    "s-curve": lambda x: 0.7 * jnp.sin(4 * x - 1.7),
    "spike": lambda x: -0.5 * x + 0.9 / jnp.cosh((x - 0.33) / 0.04),
    "vee": lambda x: 0.6 * jnp.abs(x - 0.3) + 0.7 * jnp.maximum(x - 0.75, 0) + 0.8 * x**2,
    "cubic": lambda x: 8 * (x - 0.1) * (x - 0.5) * (x - 0.85),
    "weak": lambda x: x + 0.15 * jnp.sin(6 * x),
    "zed": lambda x: _broken(x, [0, 0.4, 0.62, 1], [0, 1, 0.3, 1.1]),
    "michaelis": lambda x: 1.5 * x / (x + 0.12),
    "em": lambda x: _broken(x, [0, 0.22, 0.5, 0.73, 1], [0.2, 1, 0.55, 1.2, 0.3]),
    "stairs": lambda x: _broken(x, [0, 0.3, 0.5, 0.85, 1], [0, 0.1, 0.9, 1, 1.6]),
    "saw": lambda x: _broken(x, [0, 0.27, 0.7, 1], [0, 0.9, -0.2, 0.6]),
    "bowl": lambda x: _broken(x, [0, 0.25, 0.6, 1], [0.5, 0.1, 0, 0.5]) + 0.7 * x**2,
    "knee": lambda x: 0.5 * x**2 - 1.6 * jnp.maximum(x - 0.6, 0),
    "wide": lambda x: 0.9 / (1 + ((x - 0.55) / 0.25) ** 2) ** 2,
    "gamma": lambda x: 45 * x**2 * jnp.exp(-5 * x),
    "three turns": lambda x: 0.6 * jnp.sin(9 * x - 0.4),
    "two turns": lambda x: 0.9 * jnp.cos(6 * x + 0.7),
    "slowing": lambda x: 0.5 * jnp.cos(11 * (1 - x) ** 1.7),
    "sigmoid": lambda x: 0.5 * jnp.tanh(9 * (x - 0.58)),
    "notch": lambda x: 0.9 * jnp.abs(x - 0.63) ** 0.6,
    "dip": lambda x: 0.6 * x - 0.8 * jnp.exp(-(((x - 0.42) / 0.08) ** 2)),
    "growth": lambda x: 1.5 * x**3,
    "fast": lambda x: 0.6 * jnp.sin(45 * x),
    "faster": lambda x: 0.6 * jnp.sin(80 * x),
    "needle": lambda x: x + 1.2 * jnp.exp(-(((x - 0.3) / 0.015) ** 2)),
    "sharp vee": lambda x: 8 * jnp.abs(x - 0.41),
    "ripple": lambda x: jnp.sin(5 * x) + 0.07 * jnp.sin(100 * x),
    "small step": lambda x: jnp.sin(3 * x) + 0.4 * (x > 0.45),
    "plateau": lambda x: x - 0.8 * (x > 0.25) + 0.8 * (x > 0.66),
    "teeth": lambda x: 1.5 * x - 0.6 * jnp.floor(4 * x),
    "steps": lambda x: 0.8 * (x > 0.37) + 0.5 * (x > 0.81) + 0.3 * x,
    "cliff": lambda x: jnp.cos(4 * x) + 1.0 * (x > 0.6),
}
