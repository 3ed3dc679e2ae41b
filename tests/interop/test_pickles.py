"""Today's pickles name nothing that a later release might move."""

import copy
import dataclasses
import io
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxshape as js
from jaxshape.interop import _records
from tests.interop import format1, format2, release1, release2


def names_in(value):
    """The package's functions and classes that a pickle of `value` refers to."""
    names = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Watching(io.BytesIO(pickle.dumps(value))).load()
    return {name for name in names if name.startswith("jaxshape")}


def test_results_and_models_name_only_the_two_functions_that_stay():
    folders = format1.FOLDER, format2.FOLDER
    results = [js.load(path) for folder in folders for path in folder.glob("*.npz")]
    assert names_in(results) == {"jaxshape.interop._pickles.restore"}
    # Among these are scikit-learn models, and a sum with a shape of the user's own.
    models = js.load_old_pickle(release2.FOLDER / "results.pickle")
    options = [own.keywords for name, own in release1.settings().items() if name.startswith("fit")]
    assert names_in([models, options]) == {
        "jaxshape.interop._pickles.create",
        "jaxshape.interop._pickles.restore",
    }


@pytest.mark.parametrize("protocol", [0, 2, pickle.HIGHEST_PROTOCOL])
def test_settings_and_records_survive_pickling(protocol):
    values = [
        js.Constrained("increasing", lower=0),
        js.Quantile(0.3),
        js.Mean([0, 2]),
        js.Squared(),
    ]
    values += [js.Additive({"a": js.Linear()}), js.Holdout(), js.Slope(1, 2), js.Status.BAD_L]
    again = pickle.loads(pickle.dumps(values, protocol))
    assert [(type(own), own) for own in again] == [(type(own), own) for own in values]


def test_a_fit_is_copied_under_a_transformation_too():
    fit, points = js.load(format1.FOLDER / "monotone_float32.npz"), np.float32([0.2, 0.7])
    assert_array_equal(copy.deepcopy(fit)(points), fit(points))
    assert_array_equal(jax.jit(lambda own: copy.deepcopy(own).L)(fit), fit.L)


def test_a_pickle_of_float64_is_not_silently_rounded():
    pickled = pickle.dumps(js.load(format1.FOLDER / "convex.npz"))
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"pickle holds float64.*worker"):
        pickle.loads(pickled)


def test_a_pickle_of_a_later_format_says_so(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("jaxshape._io.archive.FORMAT_VERSION", 99)
        pickled = pickle.dumps(js.load(format1.FOLDER / "study.npz"))
    with pytest.raises(ValueError, match="format 99, from a newer jaxshape"):
        pickle.loads(pickled)


def test_a_recorded_loss_keeps_its_static_fields(monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Scaled(js.Squared):
        factor: float = 1.0

    monkeypatch.setitem(_records.RECORDS, "Scaled", Scaled)
    monkeypatch.setitem(_records._NAMES, Scaled, "Scaled")
    assert _records.decode(_records.encode(Scaled(0.8), {}), {}).factor == 0.8
