"""A template and its figures as one self-contained page."""

import base64
from collections.abc import Mapping
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from osmhedge import __version__
from osmhedge.hedging.strategies import STRATEGIES
from osmhedge.inputs.atomic import atomic_file
from osmhedge.inputs.wording import terms
from osmhedge.report import market, words

_TEMPLATES = Environment(
    loader=PackageLoader("osmhedge.report"),
    autoescape=True,
    undefined=StrictUndefined,
)
_TEMPLATES.filters.update(number=words.number, exact=words.exact, percent=words.percent, count=words.count)
_TEMPLATES.globals.update(
    version=__version__,
    holds={name: strategy.holds for name, strategy in STRATEGIES.items()},
    sources=words.SOURCES,
    stresses=words.STRESSES,
    terms=terms,
    inputs=market,
)


def write_page(
    path: Path, template: str, figures: Mapping[str, bytes], keep_figures: bool = True, **values: object
) -> list[Path]:
    """Write the page, and each figure again as a PNG file in `figures` beside it."""
    embedded = {name: base64.b64encode(data).decode() for name, data in figures.items()}
    files = {path: _TEMPLATES.get_template(template).render(figures=embedded, **values).encode()}
    files |= {path.parent / "figures" / f"{name}.png": data for name, data in figures.items() if keep_figures}
    for file, data in files.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(file) as draft:
            draft.write_bytes(data)
    return list(files)
