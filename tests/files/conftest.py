from pathlib import Path

import openpyxl
import pytest

from osmhedge.files.markets.market import read_market
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.market import Market


@pytest.fixture(scope="session")
def market():
    spots = {"AAA": 100, "BRK B": 25, "7203": 2500}
    assets = [{"name": name, "spot": spot, "vol": 0.2} for name, spot in spots.items()]
    return Market(rate=0.04, valuation_date="2027-01-04", assets=assets, correlation=0.25)


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    """Saves text or bytes as they are, and a list of rows as a workbook."""
    folder = tmp_path_factory.mktemp("files")

    def save(content, name="table.csv"):
        if isinstance(content, list):
            workbook = openpyxl.Workbook()
            for row in content:
                workbook.active.append(row)
            workbook.save(folder / "table.xlsx")
            return folder / "table.xlsx"
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return save


@pytest.fixture(scope="session")
def refusal():
    """The message with which a reader refuses a file. Every fault must name a file."""

    def refusal(read, path, *args, **options):
        with pytest.raises(InputError) as caught:
            read(path, *args, **options)
        assert all(str(path.parent) in fault for fault in caught.value.faults)
        return str(caught.value)

    return refusal


@pytest.fixture(scope="session")
def exports():
    """Small files in the forms that brokers and data vendors export."""
    return Path(__file__).with_name("exports")


@pytest.fixture(scope="session")
def trees(exports):
    """The market of those files: OAK at 100, ASH at 40 and YEW at 250, on 2027-01-04."""
    return read_market(exports / "market.yaml")
