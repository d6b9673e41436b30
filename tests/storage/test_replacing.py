"""Saves, checkpoints and exports replace their files all at once, and keep who may read them."""

import errno
import itertools
import os
import resource
import stat
from pathlib import Path

import numpy as np
import pytest

import kalmanac as km
from support.problems import unit_model


def kalman(n):
    return km.KalmanFilter(unit_model(F=np.eye(n), H=np.ones(n)))


def save(folder, n):
    km.save(kalman(n), folder / "file")


def export(folder, n):
    km.export_cpp(kalman(n), folder, overwrite=True)


def study(folder):
    km.monte_carlo(unit_model(), kalman(1), 3, 10, 0, checkpoint=folder / "file")


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def fail_once(patch, name, call, error):
    """That call of a function of `os` raises the error. Gives a list that then holds it."""
    real, calls, raised = getattr(os, name), itertools.count(), []

    def failing(*args, **options):
        if next(calls) == call:
            raised.append(error)
            raise error
        return real(*args, **options)

    patch.setattr(os, name, failing)
    return raised


def refuse(*args, **options):
    raise PermissionError(errno.EPERM, "not permitted")


@pytest.mark.parametrize("write", [save, export])
def test_a_full_disk_leaves_the_old_files(write, tmp_path):
    write(tmp_path, 1)
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (6000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"too large: .*(file|model_kf\S*)'"):
            write(tmp_path, 30)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("links", [True, False], ids=["hard links", "no hard links"])
@pytest.mark.parametrize("error", [OSError(errno.EIO, "failed"), KeyboardInterrupt()], ids=repr)
@pytest.mark.parametrize("write", [save, export])
def test_a_failure_of_any_rename_leaves_the_old_files(write, error, links, tmp_path, monkeypatch):
    write(tmp_path, 1)
    (tmp_path / "model_kf.h").unlink(missing_ok=True)  # so that one file of an export is new
    before = contents(tmp_path)
    if not links:
        monkeypatch.setattr(os, "link", refuse)
    for call in itertools.count():
        with monkeypatch.context() as patch:
            raised = fail_once(patch, "replace", call, error)
            try:
                write(tmp_path, 2)
            except type(error):
                assert contents(tmp_path) == before
        if not raised:
            break
    assert call >= (3 if write is export else 1)
    assert contents(tmp_path) != before
    assert not list(tmp_path.rglob(".*"))


def test_an_old_file_that_cannot_be_put_back_is_kept(tmp_path, monkeypatch):
    export(tmp_path, 1)
    header, replace = (tmp_path / "model_kf.hpp").read_bytes(), os.replace

    def replace_only_once(*paths):
        replace(*paths)
        monkeypatch.setattr(os, "replace", refuse)

    monkeypatch.setattr(os, "replace", replace_only_once)
    with pytest.raises(PermissionError, match="its old contents are in") as caught:
        export(tmp_path, 2)
    assert Path(caught.value.__notes__[0].rpartition(" are in ")[2]).read_bytes() == header


@pytest.mark.parametrize(("name", "call"), [("mkdir", 3), ("fsync", 8), ("replace", 8)])
def test_a_first_export_that_fails_leaves_nothing(name, call, tmp_path, monkeypatch):
    fail_once(monkeypatch, name, call, OSError(errno.ENOSPC, "no space"))
    with pytest.raises(OSError, match="no space"):
        export(tmp_path / "new" / "folder", 1)
    assert not contents(tmp_path)


@pytest.mark.parametrize("kept", [0o600, 0o664, 0o444], ids=oct)
@pytest.mark.parametrize(("write", "name"), [(save, "file"), (export, "model_kf.hpp")])
def test_a_file_keeps_its_mode(write, name, kept, tmp_path):
    (tmp_path / "plain").touch()
    write(tmp_path, 1)
    path = tmp_path / name
    assert mode(path) == mode(tmp_path / "plain")
    path.chmod(kept)
    before = path.read_bytes()
    write(tmp_path, 2)
    assert path.read_bytes() != before
    assert mode(path) == kept


def test_a_private_file_is_private_while_it_is_written(tmp_path, monkeypatch):
    save(tmp_path, 1)
    (tmp_path / "file").chmod(0o600)
    modes, savez = [], np.savez

    def watched(file, **arrays):
        modes.extend(map(mode, tmp_path.iterdir()))
        savez(file, **arrays)

    monkeypatch.setattr(np, "savez", watched)
    save(tmp_path, 2)
    assert modes == [0o600, 0o600]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_a_file_keeps_its_group_or_else_shuts_out_the_new_one(tmp_path, monkeypatch):
    save(tmp_path, 1)
    os.chown(path := tmp_path / "file", 1234, 5678)
    path.chmod(0o664)
    save(tmp_path, 2)
    assert (path.stat().st_uid, path.stat().st_gid, mode(path)) == (1234, 5678, 0o664)
    monkeypatch.setattr(os, "fchown", refuse)
    save(tmp_path, 3)
    assert mode(path) == 0o644


def test_every_file_is_synced_and_then_its_folder(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    export(tmp_path / "new", 1)
    save(tmp_path, 1)
    last = {inode: k for k, inode in enumerate(synced)}
    assert tmp_path.stat().st_ino in synced[:-2]  # for the folder that the export made in it
    for path in filter(Path.is_file, tmp_path.rglob("*")):
        assert last[path.stat().st_ino] < last[path.parent.stat().st_ino]


def test_a_folder_that_cannot_be_synced_is_no_failure(tmp_path, monkeypatch):
    raised = fail_once(monkeypatch, "fsync", 1, OSError(errno.EINVAL, "not supported"))
    save(tmp_path, 2)
    assert raised
    assert km.load(tmp_path / "file").model.n_states == 2


@pytest.mark.parametrize(
    "write", [lambda folder: save(folder, 1), lambda folder: export(folder, 1), study]
)
def test_a_pipe_is_refused_and_left_alone(write, tmp_path):
    os.mkfifo(pipe := tmp_path / "CMakeLists.txt")
    (tmp_path / "file").symlink_to(pipe)
    with pytest.raises(FileExistsError, match="it is a pipe"):
        write(tmp_path)
    assert pipe.is_fifo()
    assert len(contents(tmp_path)) == 2


def test_a_save_follows_a_link_and_an_export_replaces_it(tmp_path):
    (real := tmp_path / "real").write_text("mine")
    for name in ("file", "model_kf.h"):
        (tmp_path / name).symlink_to(real)
    export(tmp_path, 1)
    assert not (tmp_path / "model_kf.h").is_symlink()
    assert real.read_text() == "mine"
    save(tmp_path, 2)
    assert km.load(real).model.n_states == 2
