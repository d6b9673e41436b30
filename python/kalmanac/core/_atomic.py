"""Replaces files all at once: a failure leaves every one of them as it was.

Each new file is written in full under a temporary name beside its target, and synced. Only then
are they renamed into place, which needs no space and is undone if it stops part of the way.
"""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO

Writer = Callable[[BinaryIO], object]


def replace_files(writers: Mapping[Path, Writer]) -> None:
    """Give each path what its function writes, making any folders that are missing.

    A file keeps its mode, and its owner and group where the system allows. A symbolic link is
    itself replaced, so resolve a path first to write through one.
    """
    for target in writers:
        require_replaceable(target)
    staged = {target: _temporary_beside(target) for target in writers}
    made: list[Path] = []
    try:
        for target, write in writers.items():
            _make_folder(target.parent, made)
            _stage(target, staged[target], write)
        _move_into_place(staged)
    except BaseException:
        for temporary in staged.values():
            _discard(temporary)
        for folder in reversed(made):
            with contextlib.suppress(OSError):
                folder.rmdir()
        raise
    for folder in {path.parent for path in (*writers, *made)}:
        _sync_folder(folder)


def require_replaceable(path: Path) -> None:
    """A rename would put a regular file in the place of a pipe, a socket or a device."""
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "cannot write a file over a folder", str(path))
    if path.exists() and not path.is_file():
        raise FileExistsError(
            f"cannot write {path}: it is a pipe, a socket or a device; expected a regular file"
        )


def _temporary_beside(target: Path) -> Path:
    return target.with_name(f".kalmanac-{secrets.token_hex(8)}.tmp")


def _discard(temporary: Path) -> None:
    with contextlib.suppress(OSError):
        temporary.unlink()


def _make_folder(folder: Path, made: list[Path]) -> None:
    for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
        with contextlib.suppress(FileExistsError):
            missing.mkdir()
            made.append(missing)


def _stage(target: Path, temporary: Path, write: Writer) -> None:
    old = target.stat() if target.is_file() and not target.is_symlink() else None
    # Whoever opens a file can read it for good, so a replacement is private from its creation.
    mode = 0o666 if old is None else 0o600
    try:
        with open(temporary, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
            write(file)
            file.flush()
            if old is not None:
                _copy_access(old, file.fileno())
            os.fsync(file.fileno())
    except OSError as error:
        if error.errno is not None:
            error.filename = str(target)  # the caller has never heard of the temporary file
        raise


def _copy_access(old: os.stat_result, descriptor: int) -> None:
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    new, mode = os.fstat(descriptor), stat.S_IMODE(old.st_mode)
    if new.st_gid != old.st_gid:  # this group may do only what everyone could
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    if mode != stat.S_IMODE(new.st_mode):  # a file system with fixed modes may refuse the call
        os.fchmod(descriptor, mode)


def _move_into_place(staged: dict[Path, Path]) -> None:
    """The last rename completes the change, so only the files before it need a backup."""
    earlier = list(staged)[:-1]
    backups = {target: _temporary_beside(target) for target in earlier if os.path.lexists(target)}
    try:
        for target, backup in backups.items():
            try:
                os.link(target, backup, follow_symlinks=False)
            except OSError:  # not every file system has hard links
                os.replace(target, backup)
        for target, temporary in staged.items():
            os.replace(temporary, target)
    except BaseException as error:
        if any(temporary.exists() for temporary in staged.values()):
            for target in earlier:
                try:
                    _restore(target, staged[target], backups.get(target))
                except OSError:
                    kept = backups.pop(target, None)
                    error.add_note(
                        f"{target} could not be put back as it was"
                        + (f"; its old contents are in {kept}" if kept else "")
                    )
        raise
    finally:
        for backup in backups.values():
            _discard(backup)


def _restore(target: Path, temporary: Path, backup: Path | None) -> None:
    replaced = not temporary.exists()
    if backup is not None and (replaced or not os.path.lexists(target)):
        os.replace(backup, target)
    elif replaced:
        target.unlink()


def _sync_folder(folder: Path) -> None:
    """Makes a rename outlast a power cut. Some systems cannot, and the files are whole anyway."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
