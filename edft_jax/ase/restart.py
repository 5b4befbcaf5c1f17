"""A calculator's two restart files: its atoms, keywords and results, and its orbitals."""

from pathlib import Path
from typing import Any, NamedTuple

from ase import Atoms
from ase.calculators.calculator import ReadError
from ase.io import jsonio

from edft_jax.files.result_file import replacing
from edft_jax.result import Result, load

FORMAT, VERSION = "edft_jax.calculator", 1
# Not just .json and .npz, which the user's own files might have.
STATE, ORBITALS = ".edft.json", ".edft.npz"


class Saved(NamedTuple):
    atoms: Atoms
    parameters: dict[str, Any]
    results: dict[str, Any]


def write_state(label: str, saved: Saved) -> None:
    atoms = saved.atoms.copy()
    atoms.info = {}  # It may hold anything, and a solve needs none of it.
    Path(label + STATE).parent.mkdir(parents=True, exist_ok=True)
    with replacing(label + STATE, "w", "utf-8") as file:
        content = saved._replace(atoms=atoms)._asdict()
        jsonio.write_json(file, {"format": FORMAT, "version": VERSION} | content)


def read(label: str) -> tuple[Saved, Result | None]:
    """Return the state, and the orbitals unless their file has been removed."""
    try:
        content = jsonio.decode(Path(label + STATE).read_text("utf-8"), always_array=False)
        if (content["format"], content["version"]) != (FORMAT, VERSION):
            raise ValueError(f"it is not version {VERSION} of {FORMAT}")
        saved = Saved._make(content[name] for name in Saved._fields)
        return saved, load(label + ORBITALS) if Path(label + ORBITALS).exists() else None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ReadError(f"cannot restart from {label}{STATE}: {error}") from None
