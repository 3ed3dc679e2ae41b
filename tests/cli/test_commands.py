import functools
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape.cli import main
from jaxshape.cli._named import LOSSES, SHAPES, named
from tests.montecarlo.test_checkpoint import wait_for

COMMAND = [sys.executable, "-m", "jaxshape"]


@pytest.mark.slow
def test_ctrl_c_leaves_a_checkpoint_that_resumes_into_the_librarys_results(tmp_path):
    saved, table = tmp_path / "saved", tmp_path / "risks.csv"
    command = [
        *COMMAND,
        *("simulate", "univariate2:m=2,beta=-1", "--shape", "monotone:direction=increasing"),
        *(
            "--noise",
            "t:df=4",
            "--heteroscedastic",
            "--sizes",
            "60",
            "--seed",
            "5",
            "--devices",
            "2",
        ),
        *("--checkpoint", saved, "--quiet", "--replications"),
    ]

    # A shell's background jobs ignore SIGINT and pass that on, but a handler is not passed on.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen([*command, "1e7"], stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_for(lambda: any(saved.glob("*.npz")), process)
            process.send_signal(signal.SIGINT)
            assert "same command to resume" in process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    finished = subprocess.run(
        [*command, "40", "--csv", table], capture_output=True, text=True, check=True
    )
    assert "over 40 replications" in finished.stdout
    noise = js.scenarios.heteroscedastic(js.scenarios.student_t(4))
    estimator = functools.partial(js.fit, shape=js.Monotone("increasing"))
    expected = js.simulate(
        js.scenarios.univariate2(2, -1, noise), {"a": estimator}, [60], 40, 5, progress=False
    )
    assert_allclose(pd.read_csv(table)[["mse", "L"]], expected.to_pandas()[["mse", "L"]], rtol=1e-9)
    refused = subprocess.run(
        [*command, "40", "--precision", "float32"], capture_output=True, text=True
    )
    assert refused.returncode == 1
    assert "precision was float64" in refused.stderr
    assert "Traceback" not in refused.stderr


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("--version", 0, f"jaxshape {js.__version__}"),
        ("--help", 0, "simulate"),
        ("simulate --help", 0, "--checkpoint"),
        ("reproduce --help", 0, "heavy-tails"),
        ("reproduce rates", 2, "is not one of univariate, bound"),
        ("reproduce --replications 0", 2, "above zero"),
        ("", 2, "COMMAND"),
        ("simulate scenario9", 2, "is not one of univariate1"),
        ("simulate univariate2:k=1", 2, "no parameter 'k'; it takes m, beta"),
        ("simulate univariate3:gamma=big", 2, "gamma must be"),
        ("simulate univariate1 --shape monotone:direction=up", 2, "'increasing'"),
        ("simulate univariate1 --noise t:df=-1", 2, "df must be"),
        ("simulate univariate1 --sizes 0", 2, "above zero"),
        ("simulate univariate1 --csv no/such/folder.csv", 2, "cannot write"),
        ("simulate laplace --noise t", 1, "takes no --shape, --noise"),
        ("simulate counts --loss huber", 1, "is poisson, negative-binomial, tweedie or squared"),
        ("simulate univariate1 --loss logistic", 1, "needs the scenario binary"),
        ("simulate univariate1 --loss quantile:level=90", 2, "such as 0.9"),
        ("simulate univariate1 --shape Additive(open(1))", 2, "'open' is not one of monotone"),
        ("simulate univariate1 --shape Additive(a.b)", 2, "neither a value nor a call"),
        ("simulate univariate1 --shape Additive(", 2, "never closed"),
        ("simulate univariate1 binary", 1, "Run them apart"),
        ("simulate study.py --shape auto", 1, "describes the whole study"),
    ],
)
def test_messages_and_exit_statuses(capsys, arguments, status, message):
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(arguments.split()))
    assert stop.value.code == status
    assert message in "".join(capsys.readouterr())


def run_with_cache_in(folder):
    """A small study, by a user who has set up no cache. Returns its output and what JAX logged."""
    environment = {name: v for name, v in os.environ.items() if "CACHE" not in name}
    environment |= {"HOME": str(folder), "XDG_CACHE_HOME": str(folder), "JAX_LOG_COMPILES": "1"}
    command = [
        *COMMAND,
        "simulate",
        "univariate1",
        "--sizes",
        "20",
        "--replications",
        "2",
        "--quiet",
    ]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return done.stdout, done.stderr


@pytest.mark.slow
def test_the_command_keeps_its_compiled_programs_and_needs_no_home(tmp_path):
    (first, cold), (second, warm) = run_with_cache_in(tmp_path), run_with_cache_in(tmp_path)
    assert "cache hit" not in cold
    assert warm.count("cache hit") == cold.count("Finished XLA compilation") > 0
    (tmp_path / "a file").touch()
    assert first == second == run_with_cache_in(tmp_path / "a file")[0]


@pytest.mark.slow
def test_the_risk_of_a_quantile_is_measured_from_the_true_quantile(tmp_path):
    words = "simulate univariate1 --loss quantile:level=0.9 --replications 4 --devices 1 --csv"
    subprocess.run([*COMMAND, *words.split(), tmp_path / "risks.csv"], check=True)
    # From the mean it would be (0.1 * 1.28)**2, or 0.016.
    assert pd.read_csv(tmp_path / "risks.csv")["mse"].mean() < 0.004


def test_every_shape_and_loss_has_a_name():
    public = [own for own in vars(js).values() if isinstance(own, type)]
    for base, makers in (js.Shape, SHAPES), (js.Loss, LOSSES):
        assert {own for own in public if issubclass(own, base)} - {base} == set(makers.values())
    for text, shape in {
        "constrained:increasing,concave,smooth=false": js.Constrained(
            "increasing", "concave", smooth=False
        ),
        "coordinate-monotone:k=2,estimator=lse": js.CoordinateMonotone(2, "lse"),
        "Additive({0: By(1, Periodic(0.5), 3), (0, 2): Auto()})": js.Additive(
            {0: js.By(1, js.Periodic(0.5), 3), (0, 2): js.Auto()}
        ),
    }.items():
        assert named(SHAPES)(text) == (text, shape)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "cells"),
    [
        (
            "univariate1 additive1 --noise t --noise normal --shape linear --shape periodic:2",
            8,
        ),
        ("groups:count=3 --shape By(1,Linear()) --shape linear", 2),
        ("groups:count=2 groups:count=5 --shape By(1,Linear())", 2),
        ("costs:power=1.5 --shape linear", 1),
    ],
)
def test_named_scenarios_noises_and_shapes_are_crossed(tmp_path, words, cells):
    options = "--sizes 40 --replications 3 --devices 1 --csv risks.csv --save study.npz"
    subprocess.run(
        [*COMMAND, "simulate", *words.split(), *options.split()], check=True, cwd=tmp_path
    )
    table, saved = pd.read_csv(tmp_path / "risks.csv"), js.load(tmp_path / "study.npz").to_pandas()
    assert len(table) == table.mse.nunique() == 3 * cells
    assert not table.failed.any()
    pd.testing.assert_frame_equal(table, saved, check_dtype=False)


STUDY = """
import jax.numpy as jnp
import jaxshape as js
from neighbour import mean

SCALES = jnp.array([0.1, 0.3])
scenarios = {
    name: js.Scenario(jnp.zeros_like, noise=js.scenarios.normal(float(scale)))
    for name, scale in zip(("quiet", "loud"), SCALES)
}
estimators, sizes, replications = {"mean": mean}, [20], 5
statistics = {"level": lambda fit, x, y: y.mean()}

def report(study):
    print(study.performance("level", truth=0))
"""


@pytest.mark.slow
def test_a_study_in_a_file_runs_resumes_and_reports(tmp_path):
    def command(text, *words):
        (tmp_path / "study.py").write_text(text)
        words = (
            *COMMAND,
            "simulate",
            tmp_path / "study.py",
            "--checkpoint",
            tmp_path / "saved",
            *words,
        )
        return subprocess.run(words, capture_output=True, text=True)

    (tmp_path / "neighbour.py").write_text("mean = lambda x, y, key: lambda t: 0 * t + y.mean()")
    assert "empirical_se" in command(STUDY).stdout
    assert command(STUDY, "--replications", "9", "--sizes", "20", "30").returncode == 0
    risks = js.load(tmp_path / "saved").mse["mean"]
    first = js.Scenario(lambda x: 0 * x).replication(30, 8)[1]
    assert_allclose(risks[:, 1, 8], np.array([1, 9]) * first.mean() ** 2, rtol=1e-12)
    for text, message in [
        (STUDY.replace("0.3", "0.4"), "in scenario 'loud', the scenario has changed"),
        ("import jaxshape", "must define `scenarios` and `estimators`"),
        ("\n1 / 0", 'study.py", line 2'),
    ]:
        refused = command(text)
        assert (refused.returncode, message in refused.stderr) == (1, True)
