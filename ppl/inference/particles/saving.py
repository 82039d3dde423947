"""An online filter as a file: NumPy's .npz, read without pickle.

Format 1 has `header`, which is UTF-8 JSON, and these arrays:

| Name | |
| --- | --- |
| `data.NAME`, `given.NAME` | The fixed inputs |
| `input.NAME`, `missing.NAME`, `guided` | Rings of the last steps: step t is in row t modulo their length |
| `track.NAME` | (particle, ring, value), for each array that particles hold |
| `weights` | (particle, 3): scaled by its block's largest, its log, and the log of its last factor |
| `tops`, `numbers`, `moments`, `stream` | Blocks' largest log weights, totals, the last record, the generator |
"""

from __future__ import annotations

import json
import zipfile
import zlib
from collections import ChainMap
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl.data.arrays import is_text, to_labels, to_numbers
from ppl.data.sources import gather
from ppl.errors import Error, warn
from ppl.frontend.model import Model
from ppl.frontend.text import TextModel
from ppl.inference.compiled import as_model
from ppl.inference.particles import engine
from ppl.inference.particles.design import proposal_of
from ppl.inference.particles.streaming import Stream
from ppl.results.atomic import as_path, replacing

if TYPE_CHECKING:
    from ppl.inference.particles.online import Filter

FORMAT = 1
_NUMBERS = [engine.HALF_STEP, engine.LOG_EVIDENCE, engine.LOG_MEAN, engine.ESS]
_DAMAGE = (OSError, EOFError, LookupError, ValueError, TypeError, AttributeError, NotImplementedError, RuntimeError)


@dataclass
class Record:
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


def _described(model: Model) -> dict[str, Any]:
    return {
        "name": model.name,
        "source": model.source,
        "is_text": isinstance(model, TextModel) and not model._functions,
    }


def _as_array(name: str, raw: Any) -> np.ndarray | None:
    if isinstance(raw, str | dict) or callable(raw) or raw is None:
        return None
    try:
        if not is_text(raw):
            return np.asarray(raw) if getattr(raw, "dtype", None) == np.bool_ else to_numbers(name, raw)
        codes, labels = to_labels(name, raw)
        return None if np.isnan(codes).any() else np.asarray(labels[codes.astype(int)], str)
    except Error:
        return None


def _parts(online: Filter) -> Iterator[tuple[str, np.ndarray | slice]]:
    """The filter's changing arrays, or the rows of its particles."""
    yield "stream", online._stream
    if running := online._engine:
        endless, cloud = running.endless, running.cloud
        for (name, is_mask), array in endless.rings.items():
            yield ("missing." if is_mask else "input.") + name, running.ring(array)
        yield from {"guided": running.ring(endless.guided), "moments": cloud.record}.items()
        yield "tops", cloud.tops[: len(cloud.blocks)]
        yield "weights", slice(engine.FIRST_STATE)
        for track in endless.structure.held():
            name = track.name + ".reported" * (track.role == "derived")
            yield "track." + name, slice(track.first_row, track.first_row + track.depth * track.width)


def record_of(online: Filter) -> Record:
    running, proposal = online._engine, online._proposal
    data = {name: _as_array(name, online._data[name]) for name in online._data if isinstance(name, str)}
    arrays = {"data." + name: values for name, values in data.items() if values is not None}
    arrays |= {"given." + name: values for name, values in online._given.items()}
    for name, part in _parts(online):
        arrays[name] = np.array(online._running.cloud.rows(part) if isinstance(part, slice) else part)
    arrays |= {"numbers": running.cloud.numbers[_NUMBERS]} if running else {}
    header = {
        "ppl_filter_format": FORMAT,
        "model": _described(online._model),
        "proposal": proposal if isinstance(proposal, str) else _described(proposal),
        "options": asdict(online._tuning),
        "streams": {name: asdict(form) for name, form in running.endless.streams.items()} if running else {},
        "unsaved": [name for name, values in data.items() if values is None],
    }
    return Record(header, arrays)


def write(record: Record, target: Any) -> None:
    path = as_path(target, "the place to save to")
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(record.header).encode(), np.uint8), **record.arrays}
    try:
        with replacing(path) as file:
            np.savez(file, **arrays)
    except OSError as error:
        hint = "The filter is still in memory, and any earlier file is as it was."
        raise Error(f"cannot save to {path}: {error.strerror or error}", hint=hint) from None


def read(source: Any) -> Record:
    path = as_path(source, "the filter to load")
    try:
        file = path.open("rb")
    except OSError as error:
        raise Error(f"cannot read {path}: {error.strerror}") from None
    try:
        with file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if (version := header["ppl_filter_format"]) > FORMAT:
                raise Error(f"{path} has format {version}, and this ppl reads up to {FORMAT}", hint="Upgrade ppl.")
            return Record(header, {name: archive[name] for name in archive})
    except (*_DAMAGE, MemoryError, zipfile.BadZipFile, zlib.error):
        raise Error(f"{path} is damaged, or is not a filter that ppl saved") from None


def _model_of(saved: dict[str, Any], passed: Any, what: str) -> Model:
    if passed is None and not saved["is_text"]:
        hint = f"Pass it: Filter.load(path, {what}={saved['name']})."
        raise Error(f"the {what} {saved['name']} has Python code, and a saved filter holds none", hint=hint)
    model = TextModel(saved["source"], saved["name"] + ".ppl") if passed is None else as_model(passed)
    if model.source and saved["source"] and model.source != saved["source"]:
        warn(f"The source of this {what} is not the one that the filter was saved with.")
    return model


def restored(cls: type[Filter], record: Record, model: Any, proposal: Any, data: Any) -> Filter:
    try:
        return _restored(cls, record, model, proposal, gather(data))
    except _DAMAGE as error:
        raise Error(f"the saved filter is damaged, or is of another model ({error})") from None


def _restored(cls: type[Filter], record: Record, model: Any, proposal: Any, data: Any) -> Filter:
    header, arrays = record.header, record.arrays

    def named(prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}

    chosen = header["proposal"]
    if not isinstance(chosen, str):
        chosen = _model_of(chosen, proposal, "proposal")
    elif proposal is not None and proposal_of(proposal) != chosen:
        raise Error(f"the filter was saved with the {chosen} proposal, and must go on with it")
    for name in [name for name in header["unsaved"] if name not in data][:1]:
        raise Error(f"the input {name} is not an array, so it was not saved", hint="Pass it again with data=.")
    fixed = dict(ChainMap(named("data."), {name: data[name] for name in header["unsaved"]}))
    model = _model_of(header["model"], model, "model")
    online = cls(model, fixed, given=named("given."), proposal=chosen, **header["options"])
    if forms := {name: Stream(tuple(form["shape"]), form["whole"]) for name, form in header["streams"].items()}:
        online._engine = online._start(forms)
        online._engine.cloud.numbers[_NUMBERS] = arrays["numbers"]
        if not 0 < (half_step := arrays["numbers"][0]) < 2**41 or half_step % 2:
            raise ValueError("its count of steps is wrong")
    for name, part in _parts(online):
        shape = online._running.cloud.rows(part).shape if isinstance(part, slice) else part.shape
        if arrays[name].shape != shape:
            raise ValueError(f"{name} has shape {arrays[name].shape}, not {shape}")
        if isinstance(part, slice):
            online._running.cloud.set_rows(part, arrays[name])
        else:
            part[...] = arrays[name]
    if not online._stream.any():
        raise ValueError("its random stream is blank")
    return online
