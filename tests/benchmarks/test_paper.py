from dataclasses import replace

import numpy as np
import paper
import pytest
from reproduction.page import rate, verdict
from reproduction.runs import Runs
from reproduction.studies import STUDIES, Target


def test_a_study_is_run_once_and_other_sections_are_kept(monkeypatch, tmp_path, capsys):
    cases = tuple(replace(case, rebalances=(5, 10)) for case in STUDIES["moneyness"].cases[::2])
    monkeypatch.setitem(STUDIES, "moneyness", replace(STUDIES["moneyness"], cases=cases))
    # Each job's own report takes seconds, and has tests of its own.
    monkeypatch.setattr("osmhedge.report.run.write_run_report", lambda *_: [])
    page = tmp_path / "paper.md"
    kept = f"## {STUDIES['portfolio'].title}\n\n| Case 1 | met |\n| Case 2 | **missed** |\n"
    page.write_text(f"# Old\n\n{kept}", encoding="utf-8")
    arguments = ["moneyness", "--smoke", "--work", str(tmp_path), "--page", str(page)]
    arguments += ["market.assets=2", "parallel.workers=1"]

    paper.main(arguments)
    assert "book.strike=90,110" in capsys.readouterr().out
    text = page.read_text(encoding="utf-8")
    assert text.endswith(kept) and "`portfolio` | 1 of 2 |" in text and "`heston` | Not run |" in text
    assert (tmp_path / "paper" / "moneyness.png").stat().st_size < 100_000
    rows = [line.split(" | ") for line in text.splitlines() if "1.1 × exact" in line]
    assert [(row[0], row[2], row[7]) for row in rows] == [
        ("| K=90", "4.4e-2", "met"),
        ("| K=110", "3.3e-1", "met"),
    ]
    # On other paths, 256 of them, the ratio would be off by about a tenth.
    assert [float(row[5]) for row in rows] == pytest.approx([1, 1], abs=0.02)

    paper.main(arguments)
    printed = capsys.readouterr().out
    assert "sweep" not in printed and "Exact" not in printed
    assert page.read_text(encoding="utf-8") == text


def test_every_case_is_valid_and_one_run_is_shared(tmp_path):
    runs = Runs(tmp_path)
    cases = [(study, case) for study in STUDIES.values() for case in study.cases]
    assert all(study.rebalances in case.rebalances for study, case in cases)
    assert len({runs.folder(study, case) for study, case in cases}) == len(cases) - 1


def test_verdicts():
    assert verdict(Target(1.6, "exact"), 3.1, 9, exact=2, paper=1) == ("1.6 × exact", "met")
    assert verdict(Target(1.6, "exact"), 3.3, 9, exact=2, paper=9)[1] == "**missed**"
    assert verdict(Target(of="paper", errors=2), 1.1, 0.06, None, 1) == ("paper + 2 s.e.", "met")
    assert verdict(Target(of="paper", errors=2), 1.1, 0.04, None, 1)[1] == "**missed**"
    assert verdict(Target(3e-2), 0.031, 1, 1, 1) == ("3e-2", "**missed**")


def test_the_rate_and_its_error_match_repeated_samples():
    counts = np.array([5, 10, 100])
    samples = np.random.default_rng(0).normal(size=(300, 3, 1000)) * counts[:, None] ** -0.75
    rates, errors = np.array([rate(counts, pnl) for pnl in samples]).T
    assert rates.mean() == pytest.approx(1.5, abs=0.005)
    assert errors.mean() == pytest.approx(rates.std(), rel=0.15)
