import errno
from pathlib import Path

import pandas as pd
import pytest

import fairocp
from fairocp.results.folder import MANIFEST, Folder, to_csv

OLD, NEW = {"a": b"old a", "b": b"old b"}, {"a": b"new a", "b": b"new b"}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != MANIFEST}


def test_our_files_are_replaced_and_others_left_alone(tmp_path):
    Folder(tmp_path).write({**OLD, "plot.png": b"stale"})
    (tmp_path / "plot.pdf").write_bytes(b"mine")
    Folder(tmp_path).write(NEW)
    assert contents(tmp_path) == {**NEW, "plot.pdf": b"mine"}


@pytest.mark.parametrize("once_ours", [False, True])
def test_a_file_that_is_not_ours_stops_the_whole_write(tmp_path, once_ours):
    if once_ours:
        Folder(tmp_path).write(OLD)
    (tmp_path / "b").write_bytes(b"mine")
    before = contents(tmp_path)
    with pytest.raises(fairocp.InputError, match="b was not written by fairocp"):
        Folder(tmp_path).write(NEW)
    assert contents(tmp_path) == before


def test_a_link_is_not_ours(tmp_path):
    Folder(tmp_path).write(OLD)
    (tmp_path / "a").rename(tmp_path / "kept")
    (tmp_path / "a").symlink_to("kept")
    with pytest.raises(fairocp.InputError, match="not written by fairocp"):
        Folder(tmp_path).write(NEW)


def test_a_file_in_the_place_of_a_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(fairocp.InputError, match="file is not a folder"):
        Folder(tmp_path / "file" / "deeper").check(NEW)


@pytest.mark.parametrize("text", ["{", "[]", '{"checksums": 1}', '{"checksums": {"a": 1}}'])
def test_a_damaged_manifest_is_refused(tmp_path, text):
    (tmp_path / MANIFEST).write_text(text)
    with pytest.raises(fairocp.InputError, match="damaged or not ours"):
        Folder(tmp_path).write(NEW)


def test_a_full_disk_leaves_the_old_files_and_no_drafts(tmp_path, monkeypatch):
    Folder(tmp_path).write(OLD)
    write_bytes = Path.write_bytes

    def fill(path, content):
        write_bytes(path, content[:2])
        if content == NEW["b"]:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    with pytest.raises(fairocp.InputError, match="No space left"):
        Folder(tmp_path).write(NEW)
    assert contents(tmp_path) == OLD


@pytest.mark.parametrize("stop_at", [MANIFEST, "a", "b"])
def test_a_write_cut_short_never_looks_whole_and_can_be_done_again(tmp_path, monkeypatch, stop_at):
    Folder(tmp_path).write(OLD)
    replace = Path.replace

    def interrupted(draft, path):
        if path.name == stop_at:
            raise KeyboardInterrupt
        replace(draft, path)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", interrupted)
        Folder(tmp_path).write(NEW)
    assert "b" not in contents(tmp_path)
    Folder(tmp_path).write(NEW)
    assert contents(tmp_path) == NEW


def test_formulas_are_escaped_and_negative_numbers_are_not():
    table = pd.DataFrame({"=a": ["=1+1", " @x", -1, "plain"], "b": [-0.1, 1 / 3, 1e-300, None]})
    assert to_csv(table).decode().splitlines() == [
        "'=a,b",
        "'=1+1,-0.1",
        f"' @x,{1 / 3}",
        "-1,1e-300",
        "plain,",
    ]
