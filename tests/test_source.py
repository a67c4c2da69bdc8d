import shutil

import grimp
import pytest
import torch
from jaxtyping import TypeCheckError

from osmhedge.numerics.greeks import PathGreeks
from osmhedge.runtime import source
from osmhedge.training.cache import key_of


@pytest.fixture
def package(tmp_path):
    return shutil.copytree(
        source.PACKAGE, tmp_path / "osmhedge", ignore=shutil.ignore_patterns("__pycache__")
    )


def training(package):
    return source.digest(source.ABOVE_TRAINING, package)


@pytest.mark.parametrize("name", ["inputs/market.py", "new.py", "new/deep/module.py", "training/table.json"])
def test_new_or_edited_code_changes_the_version_of_training(name, package):
    before = training(package)
    (package / name).parent.mkdir(parents=True, exist_ok=True)
    (package / name).write_text("edited")
    assert training(package) != before


def test_so_does_a_move(package):
    before = training(package)
    (package / "training").rename(package / "training_2")
    assert training(package) != before


def test_an_edit_of_the_hedging_tells_workers_apart_but_spares_the_cache(package):
    (package / "hedging/__init__.py").write_text("edited")
    assert source.digest(package=package) != source.digest()
    assert training(package) == training(source.PACKAGE)


def test_a_wheel_has_the_digest_of_its_checkout(package):
    for name in ("bundle/dvc.yaml", "training/__pycache__/book.pyc", "training/.book.py.swp"):
        (package / name).parent.mkdir(exist_ok=True)
        (package / name).write_text("no source")
    assert source.digest(package=package) == source.digest()


def test_the_cache_is_keyed_by_all_that_training_imports(monkeypatch):
    graph = grimp.build_graph("osmhedge", cache_dir=None)
    imported = graph.find_upstream_modules("osmhedge.training", as_package=True) - {"osmhedge"}
    assert not {name.split(".")[1] for name in imported} & {*source.ABOVE_TRAINING}
    before = key_of("a trade")
    monkeypatch.setattr(source, "TRAINING", "other")
    assert key_of("a trade") != before


def test_the_tests_check_the_shapes_of_arguments_and_of_fields():
    with pytest.raises(TypeCheckError):
        PathGreeks(torch.zeros(2), torch.zeros(3, 1), torch.zeros(2, 1, 1))
    with pytest.raises(TypeCheckError):
        PathGreeks.of(torch.zeros(2)).masked(torch.zeros(2))
