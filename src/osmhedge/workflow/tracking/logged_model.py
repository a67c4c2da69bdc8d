"""The pricer as an MLflow model."""

from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

import mlflow
import pandas as pd
from mlflow.entities import LoggedModelOutput, Run
from mlflow.models import Model

from osmhedge.inputs.book import Book
from osmhedge.inputs.errors import listing
from osmhedge.inputs.market import Market
from osmhedge.runtime.source import PACKAGE
from osmhedge.workflow.tracking.model_schema import signature, time_column

_NEEDS = (
    "torch",
    "lets_be_rational",
    "numba",
    "numpy",
    "pandas",
    "scipy",
    "pydantic",
    "safetensors",
    "jaxtyping",
    "psutil",
    "python-dateutil",
)


def log_model(
    client: mlflow.MlflowClient, run: Run, book: Book, market: Market, folder: Path, register_as: str | None
) -> None:
    """Log the pricer in `folder`. MLflow's `log_model` would read back and log again every loss so far."""
    run_id, description = run.info.run_id, _description(book, market)
    today = {time_column(market.factors): 0.0, **dict(zip(market.factors, market.levels, strict=True))}
    tags = {"mlflow.note.content": description}
    model_id = client.create_logged_model(run.info.experiment_id, "pricer", run_id, tags).model_id
    with TemporaryDirectory(prefix="osmhedge-") as home:
        mlflow.pyfunc.save_model(
            f"{home}/pricer",
            mlflow_model=Model(run_id=run_id, model_id=model_id),
            python_model=str(Path(__file__).with_name("pyfunc_model.py")),
            artifacts={"model": str(folder)},
            signature=signature(book, market),
            input_example=pd.DataFrame([today]),
            # The source travels with the model, which then needs no installation of osmhedge.
            code_paths=[str(PACKAGE)],
            pip_requirements=[f"{name}=={version(name).partition('+')[0]}" for name in _NEEDS],
        )
        client.log_model_artifacts(model_id, f"{home}/pricer")
    client.finalize_logged_model(model_id, "READY")
    client.log_outputs(run_id, [LoggedModelOutput(model_id, 0)])
    if register_as is not None:
        number = mlflow.register_model(f"models:/{model_id}", register_as).version
        client.update_model_version(register_as, number, description)
        if not client.get_registered_model(register_as).description:
            client.update_registered_model(
                register_as, "An osmhedge pricer. Each version describes its book."
            )


def _description(book: Book, market: Market) -> str:
    since = f" since {market.valuation_date}" if market.valuation_date else ""
    return (
        f"Prices, deltas and gammas of {listing([trade.id for trade in book.trades])}, "
        f"in a {market.model} market. An input row has `{time_column(market.factors)}`, in years{since}, "
        f"and {listing(market.factors)}. The output has a row for each input row and trade."
    )
