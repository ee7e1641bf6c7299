"""Files that appear whole, or not at all."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import GpumatchError

CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)


def sync_descriptor(descriptor: int) -> None:
    """Put an open file on the disk, where its file system can."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in CANNOT_SYNC:
            raise


def sync(path: Path) -> None:
    """Put a file or a folder's list on the disk. Many network drives cannot do the second."""
    try:
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            sync_descriptor(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        if not path.is_dir():
            raise


def protect(path: Path, overwrite: bool) -> None:
    """Refuse to replace a file unasked."""
    if path.exists() and not overwrite:
        raise GpumatchError(f"{path} exists; pass --overwrite to replace it")


@contextmanager
def naming(path: Path, temporary: Path | None = None) -> Iterator[None]:
    """Have a failed write name ``path``, where it names no file or only a ``temporary`` one."""
    try:
        yield
    except OSError as error:
        named = error.filename
        if error.strerror and (named is None or (temporary and str(named) == str(temporary))):
            error.filename = os.fspath(path)
        raise


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """A name to write to, with the same extension.

    It becomes ``path`` on success, and is removed otherwise.
    """
    if path.exists() and not path.is_file():
        raise GpumatchError(f"{path} is a folder or a device; the output must be a regular file")
    path = path.resolve() if path.is_symlink() else path
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{secrets.token_hex(4)}.{path.name}")
    try:
        with naming(path, temporary):
            yield temporary
            sync(temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
