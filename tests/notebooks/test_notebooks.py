"""The notebooks' cells run in this process, which spares each a kernel and half a minute of imports."""

import os

import numpy as np

SOLVER = {"width": 8, "points": 256, "iterations": 1, "evaluations": 4096}


def test_the_tour(execute):
    found = execute("tour.ipynb", steps=4, paths=256, solver_settings=SOLVER)
    np.testing.assert_allclose(found["ours"].price[:, 0], found["exact"].price[:, 0], atol=0.1)
    assert found["page"].is_file()


def test_the_comparison_of_runs(execute, monkeypatch):
    # Each job's own report takes seconds, and the notebook does not read it.
    monkeypatch.setattr("osmhedge.report.run.write_run_report", lambda *_: [])
    small = [f"solver.{key}={value}" for key, value in SOLVER.items()]
    small += ["grid.steps=4", "parallel.workers=1", "hedge.paths=256", "hedge.rebalances=[4]"]
    found = execute(
        "compare_runs.ipynb", uri=os.environ["MLFLOW_TRACKING_URI"], values="0,0.2", overrides=small
    )
    np.testing.assert_allclose(found["table"]["variance"], found["summary"]["variance"])
    assert list(found["best"]["strategy"]) == ["delta_gamma", "delta"]
    assert [len(curve) for curve in found["residuals"].values()] == [4]
