"""Prices, Greeks and hedging risk for books of multi-asset European and Bermudan options."""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

# Names are imported on first use: the command line must start without torch, and `load` without Lightning.
_HOMES = {
    "Asset": "inputs.assets",
    "BarrierOption": "inputs.book",
    "Book": "inputs.book",
    "Choice": "contracts.events",
    "Dividend": "inputs.assets",
    "FastSolver": "training.fast",
    "Greeks": "pricing.pricer",
    "HestonAsset": "inputs.assets",
    "InputError": "inputs.errors",
    "Market": "inputs.market",
    "MarketModel": "markets.model",
    "Note": "inputs.book",
    "Outcome": "contracts.events",
    "OutsideTrainedRegion": "pricing.pricer",
    "Party": "contracts.events",
    "Pricer": "pricing.pricer",
    "Product": "contracts.product",
    "Trade": "inputs.book",
    "TrainingFailed": "training.failure",
    "Underlying": "inputs.assets",
    "load": "pricing.storage",
    "mark": "api",
    "sensitivities": "risks.table",
    "train": "api",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
