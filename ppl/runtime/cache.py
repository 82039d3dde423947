"""Files that only save time. One that is missing or damaged is made again."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import tempfile
from pathlib import Path

from ppl.errors import notice

_DIGEST = hashlib.sha256().digest_size


def folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return _writable(Path(os.environ.get("PPL_CACHE_DIR") or Path(home, "ppl")))


@functools.cache
def _writable(root: Path) -> Path:
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        notice("the cache folder cannot be written, so samplers are compiled on every run; set PPL_CACHE_DIR")
        return Path(_private_folder().name)
    return root


@functools.cache
def _private_folder() -> tempfile.TemporaryDirectory[str]:
    """For this process alone: code loaded from a shared temporary folder could be anyone's."""
    return tempfile.TemporaryDirectory(prefix="ppl-")


def place(name: str, *inputs: object) -> Path:
    """Where to keep what is made from these inputs."""
    return folder() / f"{name}-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:24]}"


def read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[_DIGEST:] if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST] else None


def write(path: Path, content: bytes) -> None:
    """Readers see the whole file or none of it."""
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        Path(scratch, "new").write_bytes(hashlib.sha256(content).digest() + content)
        Path(scratch, "new").replace(path)
