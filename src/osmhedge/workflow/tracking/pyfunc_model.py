"""The script that MLflow stores, and runs to load the model. Nothing is pickled."""

from typing import Any

from mlflow.models import set_model
from mlflow.pyfunc import PythonModel

from osmhedge.workflow.tracking.model_schema import predict


class PricerModel(PythonModel):
    def load_context(self, context: Any) -> None:
        from osmhedge.pricing.storage import load

        self.pricer = load(context.artifacts["model"])

    # MLflow would take type hints here for a second signature.
    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]
        return predict(self.pricer, model_input)


set_model(PricerModel())
