"""The `clusters` argument: labels that say which rows belong together."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxshape._compile.tracing import Numbers, is_traced
from jaxshape._io.categories import codes, factor_levels, is_category
from jaxshape._io.checks import MISSING, describe_fault
from jaxshape._io.reading import as_vector
from jaxshape._io.spelling import check_spelt_alike


def read_clusters(labels: Any, rows: int, used: np.ndarray | None) -> Numbers:
    """Each row's cluster, as its rank among the distinct labels."""
    if is_traced(labels):
        labels = as_vector("clusters", jnp.asarray(labels))
        found = jnp.unique(labels, size=len(labels), return_inverse=True)[1]
    else:
        levels = factor_levels(labels)
        if not is_category(labels):
            check_spelt_alike("clusters", labels, levels)
        found = as_vector("clusters", codes(labels, levels))
    if len(found) != rows:
        raise ValueError(f"x has {rows} rows but clusters has {len(found)}. Give one label a row.")
    if is_traced(found):
        return found.astype(np.int32)
    if used is not None and (unknown := np.isnan(found) & used).any():
        fault = describe_fault("clusters", unknown, MISSING)
        raise ValueError(f"{fault}. Give those rows a label, or leave them out.")
    return np.nan_to_num(found).astype(np.int32)
