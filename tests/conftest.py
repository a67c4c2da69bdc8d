"""Every test runs on one thread, with shapes checked, away from the user's cache and MLflow."""

import gc
import os
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import pytest
import shape_checks

os.environ |= {"OMP_NUM_THREADS": "1", "MLFLOW_DISABLE_TELEMETRY": "true", "DVC_NO_ANALYTICS": "true"}
# At the default, walking the libraries' objects takes a fifth of their import time.
gc.set_threshold(100_000)

_PRICING = ("numerics", "markets", "contracts", "networks", "expectation", "pricing", "evidence", "training")
shape_checks.install([f"osmhedge.{name}" for name in (*_PRICING, "risks", "hedging", "reference")])


def pytest_runtest_setup(item):
    shape_checks.CALLS.clear()
    if item.get_closest_marker("gpu") and not pytest.importorskip("torch").cuda.is_available():
        pytest.skip("there is no CUDA GPU")


@pytest.fixture(scope="session", autouse=True)
def private_stores(tmp_path_factory):
    home = tmp_path_factory.mktemp("stores")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OSMHEDGE_CACHE", str(home / "cache"))
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{home / 'mlflow.db'}")
        yield


@pytest.fixture(scope="session")
def registries():
    """A block after which the products and the markets that it defined are forgotten."""

    @contextmanager
    def restored():
        from osmhedge.contracts.product import PRODUCTS
        from osmhedge.inputs.assets import ASSET_KINDS
        from osmhedge.inputs.trade import TRADE_KINDS
        from osmhedge.markets.catalogue import MODELS

        with ExitStack() as stack:
            for registry in (PRODUCTS, ASSET_KINDS, TRADE_KINDS, MODELS):
                stack.enter_context(mock.patch.dict(registry))
            yield

    return restored


@pytest.fixture
def execute(monkeypatch, tmp_path):
    """Run a notebook with some of its parameters replaced, and return its variables."""
    import matplotlib.pyplot as plt
    import mlflow
    import nbformat

    def run(name, **parameters):
        notebook, variables = nbformat.read(Path(__file__).parents[1] / "notebooks" / name, as_version=4), {}
        for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
            assert not cell.outputs and cell.execution_count is None
            exec(compile(cell.source, f"{name}:{cell.id}", "exec"), variables)
            if "parameters" in cell.metadata.get("tags", ()):
                assert parameters.keys() <= variables.keys()
                variables |= parameters
        return variables

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", plt.close)
    plt.switch_backend("agg")
    uri = mlflow.get_tracking_uri()
    with plt.rc_context():
        yield run
    mlflow.set_tracking_uri(uri)
