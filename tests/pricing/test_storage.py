import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import osmhedge
from osmhedge import InputError

FORMAT_1, *LATER = sorted(Path(__file__).parent.glob("format-*"))
"""Stored models, with what they answered. Every later release must agree, so never rewrite them."""
EXPECTED = {folder: json.loads((folder / "expected.json").read_text()) for folder in (FORMAT_1, *LATER)}
PAYOFFS = {
    "own": lambda spots: (spots.amax(1) - spots.amin(1) - 20).relu(),
    "count": lambda spots: (spots > 100).sum(1) + spots.clamp(max=110).mean(1) / 50,
}


def assert_answers(pricer, name, folder=FORMAT_1):
    for answer in EXPECTED[folder][name]:
        greeks = pricer.greeks(answer["t"], answer["states"])
        # After its last network a model stores nothing: its payoff is carried back by the market's step.
        # Under a smile that step is a transition law, where format 2 was answered by an expansion.
        # Without one, format 2 cut the step's tails short, which left a gamma of 1e-7 where there is none.
        stepped = [answer["t"] > x.times[-1] for x in pricer.valuations if hasattr(x, "times")]
        room = 1e-4 if pricer.market.smiles and all(stepped) else 2e-7 if any(stepped) else 1e-8
        for field in ("price", "delta", "gamma", "exercise"):
            np.testing.assert_allclose(getattr(greeks, field), answer[field], rtol=1e-5, atol=room)


@pytest.fixture
def model(tmp_path):
    return Path(shutil.copytree(FORMAT_1 / "heston", tmp_path / "model"))


@pytest.mark.filterwarnings("ignore::osmhedge.pricing.pricer.OutsideTrainedRegion")
@pytest.mark.parametrize(
    ("folder", "name"), [(folder, name) for folder in EXPECTED for name in EXPECTED[folder]]
)
def test_models_of_every_format_open_and_survive_another_save(folder, name, tmp_path):
    pricer = osmhedge.load(folder / name, payoffs=PAYOFFS)
    assert_answers(pricer, name, folder)
    pricer.save(tmp_path)
    again = osmhedge.load(tmp_path, payoffs=PAYOFFS)
    assert_answers(again, name, folder)
    assert (again.book, again.market, again.evidence) == (pricer.book, pricer.market, pricer.evidence)
    assert {path.suffix for path in tmp_path.iterdir()} == {".json", ".safetensors"}


def test_a_pricer_can_be_sent_to_a_worker(model):
    assert_answers(pickle.loads(pickle.dumps(osmhedge.load(model))), "heston")


def test_saving_over_a_model_leaves_none_of_it(model):
    osmhedge.load(FORMAT_1 / "black_scholes", payoffs=PAYOFFS).save(model)
    assert {path.name for path in model.iterdir()} == {
        path.name for path in (FORMAT_1 / "black_scholes").iterdir()
    }


def test_a_file_of_the_users_named_like_a_models_is_kept_unless_forced(model, tmp_path):
    (tmp_path / "model.json").write_text('{"mine": 1}')
    (tmp_path / "trade-mine.safetensors").write_text("mine")
    with pytest.raises(InputError, match="force=True"):
        osmhedge.load(model).save(tmp_path)
    assert (tmp_path / "model.json").read_text() == '{"mine": 1}'
    osmhedge.load(model).save(tmp_path, force=True)
    assert (tmp_path / "trade-mine.safetensors").read_text() == "mine"


def test_loading_imports_none_of_the_pipelines_libraries():
    script = f"""
import sys, osmhedge
osmhedge.load({str(FORMAT_1 / "heston")!r}).greeks(0.01, [[10, 0.06]])
print(*sorted({{"pytorch_lightning", "mlflow", "hydra", "dvc", "pandas"}} & set(sys.modules)), end="")
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout == b""


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("*.safetensors", lambda data: data[:-8] + b"\0" * 8, r"trade-\w+\.safetensors is damaged"),
        ("*.safetensors", None, r"trade-\w+\.safetensors cannot be read"),
        ("model.json", lambda data: data[:100], r"model\.json is damaged"),
        ("model.json", lambda data: b"[]", r"model\.json is damaged"),
        ("model.json", lambda data: data.replace(b'"strike": 10', b'"strike": 11'), "was edited"),
        ("model.json", lambda data: data.replace(b'"format": 1', b'"format": 99'), "has format 99.*Upgrade"),
        ("model.json", None, "is not a model"),
    ],
)
def test_a_damaged_or_newer_model_is_refused_by_name(model, pattern, damage, message):
    (path,) = model.glob(pattern)
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    with pytest.raises(InputError, match=message):
        osmhedge.load(model)
