"""A trained Pricer as a folder: model.json, and one safetensors file for each distinct trade."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from osmhedge import __version__
from osmhedge.contracts.payoffs import PayoffFunction
from osmhedge.inputs.atomic import atomic_folder
from osmhedge.inputs.book import Book
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.market import Market
from osmhedge.pricing.pricer import Pricer
from osmhedge.pricing.record import TradeRecord

FORMAT = 3


class TrainedPricer(Pricer):
    """A Pricer made of trade records, which can be stored."""

    def __init__(
        self,
        book: Book,
        market: Market,
        records: Sequence[bytes],
        payoffs: Mapping[str, PayoffFunction] | None = None,
        device: str = "cpu",
    ) -> None:
        self._payoffs, self.records = payoffs, tuple(records)
        """Each trade's `TradeRecord`, as bytes."""
        parsed = {data: TradeRecord.from_bytes(data) for data in set(records)}
        valuations = [
            parsed[data].valuation(trade, market, payoffs)
            for trade, data in zip(book.trades, records, strict=True)
        ]
        super().__init__(book, market, valuations, [parsed[data].evidence for data in records], device)

    def __reduce__(self) -> tuple[Any, ...]:
        # Workers get a few strings of bytes, and not thousands of tensors.
        return type(self), (self.book, self.market, self.records, self._payoffs, str(self.device))

    def save(self, folder: str | Path, force: bool = False) -> None:
        """Write the model for `osmhedge.load`, in place of any earlier one, which a failure leaves whole.

        A `model.json` there that osmhedge did not write, or that was edited, is replaced only with `force`.
        """
        digests = [_digest(data) for data in self.records]
        content = {
            "market": self.market.model_dump(mode="json"),
            "book": self.book.model_dump(mode="json"),
            "networks": digests,
        }
        manifest = {"format": FORMAT, "osmhedge": __version__, "checksum": _checksum(content), **content}
        with atomic_folder(folder, lambda draft: _files_of_model(Path(folder), force)) as draft:
            for digest, data in dict(zip(digests, self.records, strict=True)).items():
                (draft / _file_name(digest)).write_bytes(data)
            (draft / "model.json").write_text(json.dumps(manifest, indent=1), encoding="utf-8")


def load(
    path: str | Path, payoffs: Mapping[str, PayoffFunction] | None = None, device: str = "cpu"
) -> TrainedPricer:
    """Open a stored model, on any device. `payoffs` supplies the user's own functions, by name."""
    folder = Path(path)
    manifest = _read_manifest(folder)
    files = {digest: _read_record(folder, digest) for digest in set(manifest["networks"])}
    book = Book.model_validate_json(json.dumps(manifest["book"]))
    market = Market.model_validate_json(json.dumps(manifest["market"]))
    return TrainedPricer(book, market, [files[digest] for digest in manifest["networks"]], payoffs, device)


def _files_of_model(folder: Path, force: bool) -> list[str]:
    """The networks of the model that is in `folder`, if there is one."""
    if not (folder / "model.json").exists():
        return []
    try:
        return [_file_name(digest) for digest in _read_manifest(folder)["networks"]]
    except InputError:
        if force:
            return []
        raise InputError(
            f"{folder / 'model.json'} is not a model as this release writes it, and would be lost. "
            "Move it away, save to another folder, or pass force=True to replace it."
        ) from None


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / "model.json"
    if not path.is_file():
        hint = f" Did you mean {folder / 'model'}?" if (folder / "model" / "model.json").is_file() else ""
        raise InputError(f"{folder} is not a model: it has no model.json.{hint}")
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format"] > FORMAT:
            raise InputError(
                f"{path} has format {manifest['format']}, and osmhedge {__version__} reads formats up to "
                f"{FORMAT}. Upgrade osmhedge to open it."
            )
        intact = manifest["checksum"] == _checksum(
            {key: manifest[key] for key in ("market", "book", "networks")}
        )
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error}). {_REMEDY}") from None
    if not intact:
        raise InputError(f"{path} is damaged, or was edited: it does not match its checksum. {_REMEDY}")
    return manifest


def _read_record(folder: Path, digest: str) -> bytes:
    path = folder / _file_name(digest)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror}), so the model is damaged. {_REMEDY}"
        ) from None
    if _digest(data) != digest:
        raise InputError(f"{path} is damaged: it does not match its checksum. {_REMEDY}")
    return data


_REMEDY = "Restore it, or train again."


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _checksum(content: dict[str, Any]) -> str:
    return _digest(json.dumps(content, sort_keys=True).encode())


def _file_name(digest: str) -> str:
    return f"trade-{digest[:16]}.safetensors"
