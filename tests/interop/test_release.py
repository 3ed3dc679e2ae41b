"""What users pickled or checkpointed with an earlier release still opens, and means the same."""

import json
import pickle
import shutil
import sys

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from tests.interop import format1, format2, release1, release2

EXPECTED = json.loads((release1.FOLDER / "expected.json").read_text())
SECOND = json.loads((release2.FOLDER / "expected.json").read_text())
RESULTS = json.loads((format1.FOLDER / "expected.json").read_text())


def unpickled(name):
    return js.load_old_pickle(release1.FOLDER / f"{name}.pickle")


def test_pickled_results_predict_as_they_did():
    results = unpickled("results")
    assert len(results) == 14
    for name, result in results.items():
        tolerance = 1e-5 if "float32" in name else 1e-11
        assert_allclose(format1.outputs(result), RESULTS[name], rtol=tolerance, err_msg=name)
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_a_pickled_regressor_predicts_as_it_did():
    model, X, _, expected = unpickled("regressor")
    assert_allclose(model.predict(X), expected, rtol=1e-11)
    assert_allclose(model.fit_.components(X).sum(axis=1) + model.fit_.intercept, expected)


@pytest.mark.slow
def test_a_pickled_regressor_fits_again_with_its_settings():
    model, X, y, _ = unpickled("regressor")
    fit = js.fit(X, y, model.shape, select=js.Mean([0, 3, 9]), split=js.CrossFit(2))
    assert_allclose(model.fit(X, y).predict(X), fit(X), rtol=1e-9)


def test_pickled_functions_classes_and_settings_are_todays():
    today = {value.__name__: value for value in release1.public()}
    assert unpickled("public").items() <= today.items()
    settings = release1.settings()
    for name, value in unpickled("settings").items():
        assert getattr(value, "keywords", value) == getattr(
            settings[name], "keywords", settings[name]
        )


def test_the_old_names_exist_only_while_a_pickle_is_read():
    with pytest.raises(ModuleNotFoundError):
        pickle.loads((release1.FOLDER / "results.pickle").read_bytes())
    with open(release1.FOLDER / "results.pickle", "rb") as file:
        assert len(js.load_old_pickle(file)) == 14
    with pytest.raises(pickle.UnpicklingError):
        js.load_old_pickle(js.__file__)
    assert "jaxshape.shapes._additive" not in sys.modules


def test_files_and_pickles_of_the_second_release_give_what_they_did():
    files = [(path.stem, js.load(path)) for path in release2.FOLDER.glob("*.npz")]
    pickles = js.load_old_pickle(release2.FOLDER / "results.pickle")
    dumped = js.load_old_pickle(release2.FOLDER / "regressor.joblib", joblib.load)
    assert (len(files), pickles.keys()) == (5, SECOND.keys())
    for name, result in [*files, *pickles.items(), ("regressor", dumped)]:
        for own in result, pickle.loads(pickle.dumps(result)):
            assert_allclose(release2.outputs(own), SECOND[name], rtol=1e-11, err_msg=name)


def test_pickles_of_every_record_of_format_2_predict_as_they_did():
    expected = json.loads((format2.FOLDER / "expected.json").read_text())
    fits = js.load_old_pickle(release2.FOLDER / "format2.pickle")
    for name, values in expected.items():
        assert_allclose(format2.outputs(fits[name]), values, rtol=1e-11, err_msg=name)


def test_old_checkpoints_give_up_their_finished_replications():
    first = js.load(release1.FOLDER / "checkpoint")
    assert_allclose(first.mse["ours"], np.array(EXPECTED["risks"])[:, :3], rtol=1e-12)
    second, expected = (
        js.load(release2.FOLDER / "checkpoint"),
        np.reshape(SECOND["study"], (3, 2, 4)),
    )
    expected[:, 1, 2:] = np.nan
    assert second.sizes == (40, 60)
    assert_allclose(release2.outputs(second), expected.ravel(), rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("release", [release1, release2], ids=["first", "second"])
def test_a_checkpoint_whose_numbers_do_not_repeat_is_not_extended_or_touched(tmp_path, release):
    folder = shutil.copytree(release.FOLDER / "checkpoint", tmp_path / "saved")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(ValueError, match=r"now gives another result.*js\.load"):
        release.study(4, checkpoint=folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
