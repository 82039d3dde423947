"""Writing a text file whole or not at all."""

import os
from collections.abc import Iterable

from ppl.errors import Error
from ppl.results.atomic import as_path, replacing


def write_text(path: str | os.PathLike[str], pieces: Iterable[str]) -> None:
    try:
        with replacing(as_path(path, "the place to write to")) as file:
            for piece in pieces:
                file.write(piece.encode("utf-8", "backslashreplace"))
    except OSError as error:
        raise Error(f"cannot write {path}: {error.strerror}") from None
