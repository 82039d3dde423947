"""Writing a file so that, whatever happens, it is either the old one or the whole new one."""

from __future__ import annotations

import contextlib
import io
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ppl.errors import Error


def as_path(path: Any, what: str) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise Error(f"{what} must be the path of a file, but it is {path!r}")
    return Path(os.path.expanduser(path))


class _Patient(io.FileIO):
    """Keeps the first failure for later, and goes on in memory.

    HDF5 cannot recover from a write that fails, and it reads back what it has written.
    """

    failure: OSError | None = None
    _memory: io.BytesIO | None = None

    @property
    def _place(self) -> Any:
        return super() if self._memory is None else self._memory

    def _fail(self, error: OSError) -> None:
        position = self.tell()
        self.seek(0)
        self.failure, self._memory = error, io.BytesIO(self.readall())
        self.seek(position)

    def write(self, data: Any) -> int:
        left = view = memoryview(data).cast("B")
        while left:
            try:
                left = left[self._place.write(left) :]
            except OSError as error:
                self._fail(error)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return int(self._place.truncate(size))
        except OSError as error:
            self._fail(error)
            return size or 0

    def readinto(self, buffer: Any) -> int:
        return int(self._place.readinto(buffer))

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self._place.seek(offset, whence))

    def tell(self) -> int:
        return int(self._place.tell())


def sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # not every system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[io.FileIO]:
    """A new file that takes the place of `path` when the block ends well. It raises OSError if it cannot."""
    path = Path(os.path.realpath(path))
    if path.exists() and not path.is_file():
        raise OSError(0, "it is not a regular file")
    temporary = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with _Patient(temporary, "x+") as file:
            try:
                yield file
            finally:
                if file.failure:
                    raise file.failure
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            temporary.chmod(path.stat().st_mode)
        os.replace(temporary, path)
        sync_folder(path.parent)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
