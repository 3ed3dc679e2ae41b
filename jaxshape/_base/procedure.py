"""A switch to the plain procedure, for numbers that must be the paper's or a saved study's."""

from jaxshape._base.deferred import tracing_context

# While this is true, L is chosen on one half split unless another split is stated, and the choice
# stands as it is: nothing is averaged, and no safeguard acts. It keys every jit cache.
plain_procedure = tracing_context(False)
