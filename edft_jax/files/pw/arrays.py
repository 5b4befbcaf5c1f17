"""The density and the orbitals in a save folder: as HDF5, and as Fortran records.

A build of Quantum ESPRESSO reads only one of the two forms.
"""

import contextlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from edft_jax.support.extras import require

FORMS = "hdf5", "dat"
# Marks our HDF5 files. The records beside one are the same, or else are pw.x's and newer.
MARK = "edft_jax"
# By the number of fields.
DENSITIES = {1: ["rhotot_g"], 2: ["rhotot_g", "rhodiff_g"], 4: ["rhotot_g", "m_x", "m_y", "m_z"]}


class Waves(NamedTuple):
    """Coefficients of plane waves."""

    millers: np.ndarray  # (waves, 3)
    values: (
        np.ndarray
    )  # (bands, waves), twice as long for spinors; or the density and any magnetization.
    is_half: bool  # Whether −G is left out, since it has the conjugate.

    def whole(self) -> "Waves":
        if not self.is_half:
            return self
        others = self.millers.any(1)
        values = np.hstack([self.values, self.values[:, others].conj()])
        return Waves(np.vstack([self.millers, -self.millers[others]]), values, False)


def write_density(stem: Path, forms: Collection[str], waves: Waves, reciprocal: np.ndarray) -> None:
    """The reciprocal vectors are per bohr, with 2π."""
    millers, values = _contiguous(waves)
    counts = {"ngm_g": len(millers), "nspin": len(values)}
    if "dat" in forms:
        first = np.array([waves.is_half, *counts.values()], np.int32)
        _write_records(stem, [first], [reciprocal], [millers], *([own] for own in values))
    if "hdf5" in forms:
        with _new_hdf5(stem, waves, reciprocal, counts) as file:
            for name, own in zip(DENSITIES[len(values)], values, strict=True):
                file[name] = own.view(float)


def write_orbitals(
    stem: Path,
    forms: Collection[str],
    waves: Waves,
    reciprocal: np.ndarray,
    k: np.ndarray,
    **labels: int,
) -> None:
    """k is Cartesian. The labels are `ik` and `ispin`, from 1, and the last wave's index `ngw`."""
    millers, values = _contiguous(waves)
    sizes = {
        "ngw": labels["ngw"],
        "igwx": len(millers),
        "npol": values.shape[1] // len(millers),
        "nbnd": len(values),
    }
    if "dat" in forms:
        first = [
            np.int32(labels["ik"]),
            k,
            np.array([labels["ispin"], waves.is_half], np.int32),
            np.ones(1),
        ]
        second = [np.array(list(sizes.values()), np.int32)]
        _write_records(stem, first, second, [reciprocal], [millers], *([own] for own in values))
    if "hdf5" in forms:
        with _new_hdf5(stem, waves, reciprocal, labels | sizes) as file:
            file.attrs["scale_factor"] = 1.0
            file.attrs.create("xk", k, dtype=(float, 3))
            file["evc"] = values.view(float)


def read_density(stem: Path) -> Waves:
    with _opened(stem) as (form, file):
        if form == "hdf5":
            return _from_hdf5(file, np.array([file[own] for own in DENSITIES[file.attrs["nspin"]]]))
        is_half, _, spins = file.read_ints(np.int32)
        return _from_records(file, spins, is_half)


def read_orbitals(stem: Path) -> Waves:
    with _opened(stem) as (form, file):
        if form == "hdf5":
            return _from_hdf5(file, file["evc"][()])
        is_half = file.read_record("i4, 3f8, i4, i4, f8")[0][3]
        return _from_records(file, file.read_ints(np.int32)[3], is_half)


def _contiguous(waves: Waves) -> tuple[np.ndarray, np.ndarray]:
    return np.ascontiguousarray(waves.millers, np.int32), np.ascontiguousarray(
        waves.values, complex
    )


def _write_records(stem: Path, *records: list[Any]) -> None:
    with require("scipy.io").FortranFile(stem.with_suffix(".dat"), "w") as file:
        for record in records:
            file.write_record(*record)


@contextlib.contextmanager
def _new_hdf5(
    stem: Path, waves: Waves, reciprocal: np.ndarray, counts: dict[str, int]
) -> Iterator[Any]:
    with require("h5py").File(stem.with_suffix(".hdf5"), "w", locking=False) as file:
        file.attrs.update({name: np.int32(count) for name, count in (counts | {MARK: 1}).items()})
        file.attrs["gamma_only"] = np.bytes_(".TRUE." if waves.is_half else ".FALSE.")
        millers = file.create_dataset("MillerIndices", data=waves.millers, dtype=np.int32)
        for axis, vector in enumerate(reciprocal, 1):
            millers.attrs.create(f"bg{axis}", vector, dtype=(float, 3))
        yield file


@contextlib.contextmanager
def _opened(stem: Path) -> Iterator[tuple[str, Any]]:
    """Give the form that was written last, and its file."""
    path, records = stem.with_suffix(".hdf5"), stem.with_suffix(".dat")
    if not (path.exists() or records.exists()):
        raise FileNotFoundError(f"there is no {path}, nor {records.name}")
    try:
        if path.exists():
            with require("h5py").File(path, "r", locking=False) as file:
                if MARK not in file.attrs or not records.exists():
                    yield "hdf5", file
                    return
        with require("scipy.io").FortranFile(path := records) as file:
            yield "dat", file
    except (OSError, KeyError, ValueError, TypeError, MemoryError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _from_hdf5(file: Any, values: np.ndarray) -> Waves:
    is_half = b"T" in np.bytes_(file.attrs["gamma_only"]).upper()
    return _checked(Waves(file["MillerIndices"][()], values.view(complex), is_half))


def _from_records(file: Any, count: int, is_half: int) -> Waves:
    file.read_reals()  # The reciprocal vectors.
    millers = file.read_ints(np.int32).reshape(-1, 3)
    values = np.array([file.read_record(complex) for _ in range(count)])
    return _checked(Waves(millers, values, bool(is_half)))


def _checked(waves: Waves) -> Waves:
    sizes = (len(waves.millers),), (2 * len(waves.millers),)
    if waves.values.shape[1:] not in sizes or not np.isfinite(waves.values).all():
        raise ValueError("it does not have one finite number for each wave")
    return waves.whole()
