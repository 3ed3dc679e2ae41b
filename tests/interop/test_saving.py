import dataclasses
import io
import json
import math
import os
import pickle
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape._io.archive import read_archive, write_archive
from tests.interop import format2, format3
from tests.interop.format1 import FOLDER, outputs
from tests.montecarlo.cheap import run

SAMPLES = sorted(FOLDER.glob("*.npz"))
LATER = [path for own in (format2, format3) for path in sorted(own.FOLDER.glob("*.npz"))]
GOOD = (FOLDER / "monotone.npz").read_bytes()


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_files_of_format_1_still_give_their_results(path):
    expected = json.loads((FOLDER / "expected.json").read_text())[path.stem]
    result = js.load(path)
    assert_allclose(outputs(result), expected, rtol=1e-5 if "float32" in path.stem else 1e-11)
    assert "OK" in repr(result) or isinstance(result, js.Study)


@pytest.mark.parametrize("path", LATER, ids=lambda path: path.stem)
def test_files_of_later_formats_still_give_their_results(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    assert_allclose(format2.outputs(js.load(path)), expected, rtol=1e-11)
    assert "OK" in repr(js.load(path))


def test_there_is_a_file_for_every_built_in_shape():
    fits = [result for result in map(js.load, SAMPLES + LATER) if isinstance(result, js.Fit)]
    public = [getattr(js, name) for name in js.__all__]
    shapes = {c for c in public if isinstance(c, type) and issubclass(c, js.Shape)} - {js.Shape}
    assert {type(fit.shape) for fit in fits} == shapes - {js.By}  # which is saved within a sum


@pytest.mark.slow
def test_a_new_process_predicts_the_same_bits(tmp_path, rng):
    x, y = rng.random((2, 50))
    results = [js.fit(x, y), js.fit_path(x, y, [0, 1]), js.fit_density(x, L=2), run()]
    with jax.enable_x64(False):
        results.append(js.fit(1.7e9 + x, y, js.Monotone("increasing"), L=0))
    for k, result in enumerate(results):
        js.save(tmp_path / f"{k}.npz", result)
    program = f"""
import jax, numpy as np, jaxshape as js
from tests.interop.format1 import outputs
jax.config.update("jax_enable_x64", True)
results = [js.load(f"{tmp_path}/{{k}}.npz") for k in range(5)]
np.save("{tmp_path}/out", np.concatenate([*map(outputs, results)]))
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    assert_array_equal(np.load(tmp_path / "out.npy"), np.concatenate([*map(outputs, results)]))


@pytest.mark.parametrize("path", SAMPLES + LATER, ids=lambda path: path.stem)
def test_an_old_file_is_saved_again_whole_in_todays_format(path, tmp_path):
    old = js.load(path)
    js.save(tmp_path / "new", old)
    header = read_archive(tmp_path / "new")[0]
    assert (header["version"], header["written_by"]) == (3, js.__version__)
    new = js.load(tmp_path / "new")
    jax.tree.map(assert_array_equal, *(vars(own) for own in (old, new)))


def test_float64_is_not_silently_rounded(float32):
    with pytest.raises(ValueError, match=r"holds float64.*jax_enable_x64"):
        js.load(FOLDER / "monotone.npz")
    assert js.load(FOLDER / "study.npz").mse["fit"].dtype == np.float64


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "fit.npz"
    path.write_bytes(GOOD)

    def fail(_):
        raise OSError("the disk is gone")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match=r"the disk is gone.*fit\.npz"):
        js.save(path, js.load(FOLDER / "study.npz"))
    assert [(p, p.read_bytes()) for p in tmp_path.iterdir()] == [(path, GOOD)]


def test_what_cannot_be_saved(tmp_path):
    fit = js.load(FOLDER / "monotone.npz")
    with pytest.raises(TypeError, match=r"function cannot be saved.*pickle"):
        js.save(tmp_path / "a", dataclasses.replace(fit, shape=Tilted(lambda: 0)))
    with pytest.raises(TypeError, match=r"save\(path, result\)"):
        js.save(fit, tmp_path / "a")
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda fit: js.save(tmp_path / "a", fit))(fit)
    assert not any(tmp_path.iterdir())


@pytest.fixture(scope="module")
def load_bytes(tmp_path_factory):
    path = tmp_path_factory.mktemp("damaged") / "fit.npz"

    def load(content):
        path.write_bytes(content)
        return js.load(path)

    return load


@given(st.integers(0, len(GOOD) - 1))
def test_a_truncated_file_says_so(load_bytes, kept):
    with pytest.raises(ValueError, match="is truncated or damaged"):
        load_bytes(GOOD[:kept])


@settings(max_examples=500)
@given(
    st.lists(
        st.tuples(st.integers(0, len(GOOD) - 1), st.binary(max_size=8), st.integers(0, 8)),
        max_size=3,
    )
)
def test_damage_gives_a_clear_error_or_changes_nothing(load_bytes, edits):
    content = GOOD
    for start, inserted, removed in edits:
        content = content[:start] + inserted + content[start + removed :]
    try:
        outcome = load_bytes(content)
    except ValueError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert "truncated or damaged" in outcome or "not a jaxshape file" in outcome
    else:
        jax.tree.map(assert_array_equal, outcome, load_bytes(GOOD))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def with_first_array(member, compression=zipfile.ZIP_STORED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(GOOD)) as old, zipfile.ZipFile(buffer, "w") as new:
        for name in old.namelist():
            new.writestr(name, *((member, compression) if name == "0.npy" else (old.read(name),)))
    return buffer.getvalue()


def test_foreign_files_and_pickles_are_never_run(load_bytes, tmp_path):
    trap, plain, objects = Trap(tmp_path / "sprung"), io.BytesIO(), io.BytesIO()
    np.savez(plain, a=1)
    np.save(objects, np.array([trap]))
    for content in pickle.dumps(trap), plain.getvalue(), b"x,y\n1,2\n":
        with pytest.raises(ValueError, match="not a jaxshape file"):
            load_bytes(content)
    with pytest.raises(ValueError, match="an array has type object"):
        load_bytes(with_first_array(objects.getvalue()))
    assert not trap.path.exists()


def test_nothing_is_allocated_on_a_files_word(load_bytes):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**8,)}
    )
    oversized = bytearray(GOOD)
    entry = oversized.rindex(b"PK\x01\x02")
    oversized[entry + 20 : entry + 28] = (10**9).to_bytes(4, "little") * 2
    claims = (
        with_first_array(header.getvalue()),
        with_first_array(bytes(10**7), zipfile.ZIP_DEFLATED),
        oversized,
    )
    tracemalloc.start()
    try:
        for content in claims:
            with pytest.raises(ValueError, match="damaged"):
                load_bytes(content)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(version=99), "format 99, from a newer jaxshape"),
        (lambda header, _: header.update(kind="checkpoint"), "Pass its folder"),
        (lambda header, _: header.update(kind="study"), "holds no Study"),
        (lambda header, _: header["content"].update(record="os.system"), "damaged"),
        (lambda _, arrays: arrays.update({k: v.ravel() for k, v in arrays.items()}), "damaged"),
    ],
)
def test_well_formed_files_that_are_not_a_result(tmp_path, change, message):
    header, arrays = read_archive(FOLDER / "monotone.npz")
    change(header, arrays)
    write_archive(tmp_path / "a", header, arrays)
    with pytest.raises(ValueError, match=message):
        js.load(tmp_path / "a")


class Chord(NamedTuple):
    ends: jax.Array


@dataclasses.dataclass(frozen=True)
class Tilted(js.Shape):
    slope: float

    def solve(self, design, y, weights, L, direction):
        height = jnp.average(y - self.slope * design, weights=weights)
        return js.Solution({"parts": [Chord(height + jnp.array([0, self.slope]))]})

    def evaluate(self, curve, x):
        return jnp.interp(x, jnp.array([0.0, 1.0]), curve["parts"][0].ends)


class Exponential(js.Loss):
    def __init__(self, base):
        self.rate = math.log(base)

    def value(self, y, predictor):
        return jnp.exp(self.rate * predictor) - y * self.rate * predictor

    def link(self, y):
        return jnp.log(y) / self.rate

    def inverse_link(self, predictor):
        return jnp.exp(self.rate * predictor)


def test_a_shape_or_loss_of_ones_own_loads_given_its_class(tmp_path, rng):
    x, y, path = rng.random(20), 1 + rng.random(20), tmp_path / "fit.npz"
    for cls, fit in [
        (Exponential, js.fit(x, y, js.Monotone("increasing"), L=0, loss=Exponential(2))),
        (Tilted, js.fit(x, y, Tilted(0.5), L=0)),
    ]:
        js.save(path, fit)
        loaded = js.load(path, cls)
        assert_array_equal(loaded(x), fit(x))
        assert (loaded.shape, loaded.loss) == (fit.shape, fit.loss)
        with pytest.raises(ValueError, match=r"not jaxshape's.*classes=\["):
            js.load(path)
    changed = dataclasses.make_dataclass("Tilted", ["slope", "bend"], bases=(js.Shape,))
    with pytest.raises(ValueError, match=r"has \['slope'\], but the class has \['slope', 'bend'\]"):
        js.load(path, [changed, Chord])
