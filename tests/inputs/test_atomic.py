import errno
import subprocess
import sys
import time
from pathlib import Path

import pytest

from osmhedge.inputs.atomic import atomic_file, atomic_folder
from osmhedge.inputs.errors import InputError

OLD = {
    "prices.csv": "old",
    "risk.csv": "old",
    "model/a.bin": "old",
    "notes.txt": "mine",
    "model/my.txt": "mine",
}
WRITER = """
import itertools, sys
from osmhedge.inputs.atomic import atomic_folder
for n in itertools.islice(itertools.count(), int(sys.argv[3])):
    with atomic_folder(sys.argv[1]) as draft:
        for name in "abcde":
            (draft / name).write_text(f"{sys.argv[2]} {n}")
    print(flush=True)
"""


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def contents(folder):
    return {p.relative_to(folder).as_posix(): p.read_text() for p in folder.rglob("*") if p.is_file()}


def writer(folder, label, rounds):
    return subprocess.Popen(
        [sys.executable, "-c", WRITER, folder, label, str(rounds)], stdout=subprocess.PIPE
    )


@pytest.mark.parametrize("setting", ["plain", "working directory", "unrelated folder", "link"])
def test_results_are_replaced_and_the_users_files_stay(setting, tmp_path, monkeypatch):
    out = path = tmp_path / "out"
    mine = {"data/mine.csv": "mine"} if setting == "unrelated folder" else {}
    fill(out, OLD | mine | {"figures/old.png": "old"})
    if setting == "working directory":
        monkeypatch.chdir(out)
        path = path.relative_to(out)
    elif setting == "link":
        (path := tmp_path / "link").symlink_to(out)
    new = {"prices.csv": "new", "model/b.bin": "new"}
    with atomic_folder(path, lambda draft: ["risk.csv", "model/a.bin", "figures/old.png"]) as draft:
        fill(draft, new)
    assert contents(path) == contents(out) == new | mine | {"notes.txt": "mine", "model/my.txt": "mine"}
    assert not list(tmp_path.rglob(".*"))


def test_a_full_disk_leaves_the_earlier_results(tmp_path):
    fill(tmp_path / "out", OLD)
    with pytest.raises(OSError, match="space"), atomic_folder(tmp_path / "out", lambda draft: OLD) as draft:
        fill(draft, {"prices.csv": "new"})
        raise OSError(errno.ENOSPC, "No space left on device")
    with pytest.raises(KeyboardInterrupt), atomic_file(tmp_path / "out/risk.csv") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {f"out/{name}": text for name, text in OLD.items()}


def test_writes_nest(tmp_path):
    with (
        atomic_folder(tmp_path / "a/out") as out,
        atomic_folder(out / "m") as m,
        atomic_file(m / "f") as file,
    ):
        file.write_text("new")
    assert contents(tmp_path) == {"a/out/m/f": "new"}


def test_what_is_in_the_way_is_refused_and_kept(tmp_path):
    fill(tmp_path, {"out/model": "mine"})
    for path in ("out", "out/model", "out/model/deeper"):
        with pytest.raises(InputError, match="model"), atomic_folder(tmp_path / path) as draft:
            fill(draft, {"model/a.bin": "new"})
    assert contents(tmp_path) == {"out/model": "mine"}


@pytest.mark.parametrize("moves", range(4))
def test_a_move_that_is_cut_short_leaves_the_earlier_model_whole(moves, tmp_path, monkeypatch):
    old = {"model/model.json": "x y", "model/x": "old", "model/y": "old"}
    fill(tmp_path / "out", old)
    replace, left = Path.replace, iter(range(moves))

    def failing(source, target):
        if next(left, None) is None:
            raise OSError(errno.EIO, "Input/output error")
        replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(OSError, match="Input"), atomic_folder(tmp_path / "out", lambda draft: old) as draft:
        fill(draft, {"model/model.json": "a n z", "model/a": "new", "model/n": "new", "model/z": "new"})
    assert contents(tmp_path / "out").items() >= old.items()


def test_kills_leave_whole_files_and_rivals_one_whole_result(tmp_path):
    out = tmp_path / "out"
    fill(out, {"notes.txt": "mine"})
    for delay in (0.002, 0.009):
        with writer(out, "killed", 10**6) as process:
            process.stdout.readline()
            time.sleep(delay)
            process.kill()
        files = contents(out)
        assert files.pop("notes.txt") == "mine"
        assert [text.split()[0] for text in files.values() if text.split()[1].isdigit()] == ["killed"] * 5
    with writer(out, "first", 20) as first, writer(out, "second", 20) as second:
        assert (first.wait(), second.wait()) == (0, 0)
    files = contents(out)
    assert files == dict.fromkeys("abcde", files["a"]) | {"notes.txt": "mine"}
    assert list(tmp_path.iterdir()) == [out]
