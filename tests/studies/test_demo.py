"""The demo, with a small batch. CI also runs it whole, from a wheel."""

import matplotlib.image

from jaxshape.studies import _demo


def test_it_draws_its_fit_and_reports_its_batch(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_demo, "_DATA_SETS", 2)
    monkeypatch.setattr(_demo, "_ROWS", 100)
    _demo.run_demo(tmp_path / "fit.png")
    report = capsys.readouterr().out
    assert "2 converged" in report
    assert float(report.split()[-1]) < 0.01
    assert matplotlib.image.imread(tmp_path / "fit.png").std() > 0.05
