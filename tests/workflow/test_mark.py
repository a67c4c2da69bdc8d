"""The command `mark`, and --from."""

from pathlib import Path

import pytest

from osmhedge.files.tables.output import read_output

BOOK = """id,payoff,type,underlyings,strike,maturity,exercise,observations,coupon,autocall,barrier,monitoring
put,vanilla,put,BBB,26,1,american,,,,,
best,max,call,AAA|BBB,100,1,2,,,,,
note,note,,AAA|BBB,,1,,2,3%,100%,60%,maturity
"""
QUICK = ["solver.evaluations=262144", "solver.trainings=1", "grid.steps=8", "tracking.enabled=false"]


@pytest.mark.usefixtures("no_report")
def test_a_mark_has_the_tables_of_price_and_serves_a_ticket_and_the_next_day(cli, files, tmp_path):
    Path(files[1]).write_text(BOOK)
    marked, priced, spots = tmp_path / "marked", tmp_path / "priced", tmp_path / "spots.csv"
    assert (done := cli("mark", *files, "--out", marked, *QUICK)).status == 0, done.err
    assert "report.html" not in done.out
    assert (done := cli("price", *files, "--out", priced, "--from", marked, *QUICK)).status == 0, done.err
    assert {x.name for x in marked.glob("*.csv")} == {x.name for x in priced.glob("*.csv")}
    for name, column, room in (("prices", "price", 0.1), ("deltas", "delta", 0.02), ("notes", "call", 0.01)):
        ours, theirs = (read_output(folder / f"{name}.csv") for folder in (marked, priced))
        assert list(ours) == list(theirs)
        assert ours[column].tolist() == pytest.approx(theirs[column].tolist(), abs=room)

    spots.write_text("AAA,101\nBBB,24\n")
    ticket = ["ticket", "--model", marked / "model", "--spots", spots, "--out", tmp_path / "ticket"]
    assert (done := cli(*ticket, "--at", "0")).status == 0, done.err
    refused = cli(*ticket, "--at", "1D")
    assert refused.status == 2
    assert "'best', 'note'" in refused.err
    assert cli("mark", *files, "--out", marked, "--from", marked / "model", *QUICK).status == 0


def test_a_start_that_is_no_result_is_refused_before_any_work(cli, files, tmp_path):
    done = cli("mark", *files, "--out", tmp_path / "out", "--from", tmp_path)
    assert done.status == 2
    assert "has no model/model.json" in done.err
    assert not (tmp_path / "out").exists()
