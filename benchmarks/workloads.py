"""The posteriors of the race: their data, the quantities that are scored, and the fastest peers on each."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import ppl

Data = dict[str, Any]
MODELS, GALLERY = Path(__file__).with_name("models"), Path(__file__).parents[1] / "models"


def _posteriordb(folder: Path, name: str) -> Data:
    plain, zipped = folder / f"{name}.json", folder / f"{name}.json.zip"
    if not plain.exists() and not zipped.exists():
        raise SystemExit(f"{folder} has no {zipped.name}. Give posteriordb's folder posterior_database/data/data.")
    text = plain.read_bytes() if plain.exists() else zipfile.ZipFile(zipped).read(plain.name)
    return {key: np.asarray(value) for key, value in json.loads(text).items()}


def _column(file: str, name: str) -> np.ndarray:
    return np.genfromtxt(GALLERY / file, delimiter=",", names=True)[name]


def _eight_schools(folder: Path) -> Data:
    d = _posteriordb(folder, "eight_schools")
    return {"y": 1.0 * d["y"], "sigma": 1.0 * d["sigma"]}


def _garch11(folder: Path) -> Data:
    d = _posteriordb(folder, "garch")
    return {"y": d["y"], "first_sd": 1.0 * d["sigma1"]}


def _radon(folder: Path) -> Data:
    d = _posteriordb(folder, "radon_mn")
    county = d["county_idx"] - d["county_idx"].min()
    return {"J": county.max() + 1, "county": county, "x": 1.0 * d["floor_measure"], "y": d["log_radon"]}


def _wells(folder: Path) -> Data:
    d = _posteriordb(folder, "wells_data")
    distance, arsenic = (d["dist"] - d["dist"].mean()) / 100, d["arsenic"] - d["arsenic"].mean()
    return {
        "X": np.column_stack([distance, arsenic, distance * arsenic, d["assoc"], d["educ"] / 4]),
        "y": d["switched"],
    }


def _diamonds(folder: Path) -> Data:
    d = _posteriordb(folder, "diamonds")
    return {"X": d["X"][:, 1:] - d["X"][:, 1:].mean(0), "y": d["Y"]}


def _rats(_: Path) -> Data:
    d = json.loads((GALLERY / "rats.json").read_text())
    return {"x": d["age"] - np.mean(d["age"]), "y": np.array(d["weight"], float)}


@dataclass(frozen=True)
class Workload:
    name: str
    read: Callable[[Path], Data]
    scored: str
    peers: tuple[str, ...]
    target: float  # over the fastest of them

    @property
    def model(self) -> ppl.Model:
        return ppl.load(MODELS / f"{self.name}.ppl")

    @property
    def names(self) -> list[str]:
        return self.scored.split()

    @property
    def draws(self) -> int:
        """Gibbs samplers are usually run for longer."""
        return 10_000 if self.peers == ("jags",) else 1000


WORKLOADS = {
    w.name: w
    for w in [
        Workload("eight_schools", _eight_schools, "mu tau theta", ("numpyro", "nutpie"), 1.5),
        Workload("garch11", _garch11, "mu base shock memory", ("numpyro",), 1.5),
        Workload(
            "irt_2pl",
            lambda folder: {"y": _posteriordb(folder, "irt_2pl")["y"]},
            "sd_ability sd_slope mean_level sd_level ability slope level",
            ("numpyro",),
            2.5,
        ),
        Workload("radon", _radon, "mu sd_county sigma b a", ("nutpie", "numpyro"), 3),
        Workload("wells", _wells, "a b", ("numpyro", "nutpie"), 3),
        Workload("diamonds", _diamonds, "a b sigma", ("nutpie-lowrank",), 10),
        Workload("rats", _rats, "mu_a mu_b prec_a prec_b prec_y a b", ("jags",), 5),
        Workload("faithful", lambda _: {"y": _column("faithful.csv", "eruptions")}, "centres", ("jags",), 20),
        Workload("coal", lambda _: {"y": _column("coal.csv", "y").astype(int)}, "early late change", ("jags",), 100),
    ]
}
