"""A run's progress on disk.

The file is a NumPy `.npz` archive, replaced whole each time. Its entry `header` is JSON: the format's version,
digests of everything that decides the draws, and each chain's iteration and generator. The other entries are
each chain's arrays. The archive's checksums reveal damage.
"""

from __future__ import annotations

import contextlib
import functools
import glob
import hashlib
import json
import time
import types
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.frontend.model import Model
from ppl.inference.posterior import inputs_of
from ppl.inference.running.call import Call
from ppl.inference.running.runner import Runner, Snapshot
from ppl.results.atomic import as_path, replacing

FORMAT = 1  # it covers the layout of the samplers' memory: a change to that needs a new number and a migration
SECONDS_BETWEEN_SAVES = 1.0
_SHARE_OF_TIME = 0.05  # at most, for saving
_DEEPEST = 40
_REMEDY = "It has been left as it is. Repeat the call that made it, or give another path."


def _parts(value: Any, depth: int = 0) -> Iterator[bytes]:
    """Bytes that tell values apart and are the same in every process."""
    children: Any = ()
    if isinstance(value, np.ndarray) and value.dtype != object:
        numbers = value.dtype.kind in "biuf"
        yield repr(value.shape).encode()
        yield (np.where(value == value, value + 0.0, np.nan) if numbers else value).tobytes()
    elif value is None or isinstance(value, str | bytes | int | float | np.generic):
        yield repr(value.item() if isinstance(value, np.generic) else value).encode()
    elif isinstance(value, Model):
        yield (value.source or value.name).encode()
    elif isinstance(value, Mapping):
        children = sorted(value.items(), key=lambda item: str(item[0]))
    elif isinstance(value, list | tuple | range):
        children = value
    elif isinstance(value, set | frozenset):
        children = sorted(value, key=str)
    elif isinstance(value, types.FunctionType):
        children = (value.__code__, value.__defaults__)
    elif isinstance(value, types.CodeType):
        children = (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, functools.partial):
        children = (value.func, value.args, value.keywords)
    elif isinstance(value, type):
        yield value.__qualname__.encode()
    elif is_dataclass(value):
        children = (type(value), {field.name: getattr(value, field.name) for field in fields(value)})
    elif hasattr(value, "__array__"):
        children = np.asarray(value).reshape(-1).tolist()
    else:
        public = {key: item for key, item in getattr(value, "__dict__", {}).items() if not key.startswith("_")}
        children = (type(value).__name__, public)
    for child in children if depth < _DEEPEST else ():
        yield b"("
        yield from _parts(child, depth + 1)
        yield b")"


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(value):
        digest.update(part)
    return digest.hexdigest()


def _identity(call: Call) -> dict[str, str]:
    """By the words that a refusal uses."""
    settings, programs = call.settings, call.programs
    parts = {
        "another model": [program.model for program in programs],
        "other data": [(program.graph.data, program.graph.labels, inputs_of(program).others) for program in programs],
        "another method": (settings.method, call.arguments),
        "another seed": (np.ravel(settings.seed.entropy or 0).tolist(), settings.seed.spawn_key),
        "other options": call.options,
        **{f"another value of {name}=": getattr(settings, name) for name in ("thin", "init", "keep")},
    }
    return {what: _digest(value) for what, value in parts.items()}


def _log_joint(runner: Runner) -> float:
    return runner.program.log_joint.bind(runner.chain.state.copy())()


class Checkpoint:
    def __init__(self, path: Any, call: Call, seeded: bool) -> None:
        """Read the file if there is one. A call without a seed of its own takes the file's."""
        self.path = as_path(path, "checkpoint")
        self.header: dict[str, Any] = {}
        self.snapshots: list[Snapshot] = []
        self.failure: str | None = None  # why the last save failed
        if self.path.exists():
            self._read()
            if not seeded:
                entropy, key = self.header["seed"]
                call.settings = replace(call.settings, seed=np.random.SeedSequence(entropy, spawn_key=key))
        self.notes: list[str] = list(self.header.get("notes") or call.notes)  # the run adds to them
        self.identity = _identity(call)
        self.seed = [np.asarray(call.settings.seed.entropy).tolist(), list(map(int, call.settings.seed.spawn_key))]
        for what, digest in self.identity.items():
            if self.header and self.header["identity"].get(what) != digest:
                raise self._refusal(what)
        self.saved_at, self.interval = time.monotonic(), SECONDS_BETWEEN_SAVES
        self.positions = [snapshot.n for snapshot in self.snapshots]

    def _refusal(self, what: str) -> Error:
        return Error(f"the checkpoint {self.path} is of a run with {what}", hint=_REMEDY)

    def _read(self) -> None:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                self.header = json.loads(archive["header"].tobytes())
                if self.header["ppl_checkpoint"] != FORMAT:
                    raise self._refusal("a later release of ppl")
                for k, chain in enumerate(self.header["chains"]):
                    *memory, rows, statistics = (archive[f"chain{k}_{n}"] for n in range(chain["arrays"]))
                    self.snapshots.append(Snapshot(chain["n"], chain["generator"], memory, rows, statistics))
        except Error:
            raise
        except (PermissionError, IsADirectoryError) as error:
            raise Error(f"cannot read the checkpoint {self.path}: {error.strerror}") from None
        except Exception as error:  # a damaged archive can fail in nearly any way
            hint = "It has been left as it is. Give another path, or remove it to start again."
            raise Error(f"{self.path} is damaged, or is not a checkpoint", hint=hint) from error

    def resume(self, runners: list[Runner]) -> None:
        """Put the chains where the file left them, or start the file."""
        if self.snapshots:
            if len(self.snapshots) != len(runners):
                raise self._refusal("another value of chains=")
            if self.header["warmup"] != runners[0].chain.warmup:
                raise self._refusal("another value of warmup=")
            for runner, snapshot, chain in zip(runners, self.snapshots, self.header["chains"], strict=True):
                if not runner.fits(snapshot):
                    raise self._refusal("another model")
                runner.restore(snapshot)
                # A Python model can change without its source changing, through a global or a function it calls.
                if not np.isclose(_log_joint(runner), chain["log_joint"], rtol=1e-9, atol=1e-9, equal_nan=True):
                    raise self._refusal("another model")
            self.snapshots = []
        elif not self.positions:
            self.save(runners)
            if self.failure:
                raise Error(f"cannot write the checkpoint {self.path}: {self.failure}")
        for abandoned in self.path.parent.glob(f".{glob.escape(self.path.name[:100])}.{'[0-9a-f]' * 8}.tmp"):
            with contextlib.suppress(OSError):
                abandoned.unlink()

    @property
    def due(self) -> bool:
        return time.monotonic() > self.saved_at + self.interval

    def save(self, runners: list[Runner]) -> None:
        """If this fails, the file stays as it was and the run goes on."""
        began, positions = time.monotonic(), [runner.n for runner in runners]
        if positions != self.positions:
            try:
                self._write(runners)
                self.failure, self.positions = None, positions
            except OSError as error:
                self.failure = error.strerror or str(error)
        self.saved_at = time.monotonic()
        self.interval = max(SECONDS_BETWEEN_SAVES, (self.saved_at - began) / _SHARE_OF_TIME)

    def _write(self, runners: list[Runner]) -> None:
        arrays: dict[str, Any] = {}
        chains = []
        for k, runner in enumerate(runners):
            snapshot = runner.snapshot()
            own = [*snapshot.memory, snapshot.rows, snapshot.statistics]
            arrays |= {f"chain{k}_{n}": array for n, array in enumerate(own)}
            chains.append(
                {
                    "n": int(runner.n),
                    "generator": snapshot.generator,
                    "arrays": len(own),
                    "log_joint": _log_joint(runner),
                }
            )
        header = {"ppl_checkpoint": FORMAT, "identity": self.identity, "seed": self.seed, "chains": chains}
        text = json.dumps(header | {"warmup": runners[0].chain.warmup, "notes": self.notes})
        with replacing(self.path) as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
