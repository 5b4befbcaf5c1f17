"""Elastic constants of silicon and aluminium in GPa, by autodiff, beside published PBE values.

Those, and the lattice constants, are from de Jong et al., Sci. Data 2, 150009 (2015).
"""

import argparse
from collections.abc import Iterator
from typing import Any, NamedTuple

import ase.build
import jax
import jax.numpy as jnp
import numpy as np
from ase.units import Bohr, GPa, Hartree
from jax import Array

import edft_jax as edft
from benchmarks.tools import print_table

VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])


class Case(NamedTuple):
    lattice_constant: float
    published: tuple[float, float, float]
    meshes: tuple[int, ...]
    keywords: dict[str, Any]


CASES = {
    "Si": Case(5.4686, (143.6, 52.7, 74.6), (6, 8), {"bands": 4}),
    # With half this width, C44 needs a mesh of about 26³, in pw.x too.
    "Al": Case(4.0383, (103.9, 73.0, 31.9), (14, 18), {"smearing": "cold", "temperature": 0.04}),
}


def constants(symbol: str, case: Case, mesh: int) -> list[float]:
    """Return the pressure, C11, C12, and C44 clamped and relaxed."""
    atoms = ase.build.bulk(symbol, a=case.lattice_constant)
    cell, positions = atoms.cell.array / Bohr, atoms.positions / Bohr

    def free_energy(x: Array) -> Array:  # Six strains, then the last atom's displacement.
        stretch = jnp.eye(3) + x[VOIGT] * (1 + jnp.eye(3)) / 2
        problem = edft.crystal(
            atoms,
            "normal",
            kpts=(mesh,) * 3,
            pseudopotential="dojo-pbe",
            cell=cell @ stretch,
            positions=jnp.asarray(positions).at[-1].add(x[6:]) @ stretch,
            **case.keywords,
        )
        return edft.minimize(problem).free_energy * Hartree / atoms.get_volume() / GPa

    slopes = jax.jit(lambda v: jax.jvp(jax.grad(free_energy), (jnp.zeros(9),), (v,)))
    # In a cubic crystal a stretch and a shear do not couple, so one solve serves both.
    stress, by_strain = slopes(np.eye(9)[0] + np.eye(9)[3])
    gain = by_strain[6] ** 2 / slopes(np.eye(9)[6])[1][6] if len(atoms) > 1 else 0
    return list(map(float, (-stress[0], *by_strain[:2], by_strain[3], by_strain[3] - gain)))


def rows(symbols: list[str]) -> Iterator[list[Any]]:
    yield ["crystal", "mesh", "pressure", "C11", "C12", "C44, clamped", "C44, relaxed"]
    for symbol in symbols:
        case = CASES[symbol]
        for mesh in case.meshes:
            yield [symbol, f"{mesh}³", *(f"{C:.1f}" for C in constants(symbol, case, mesh))]
        C11, C12, C44 = map(str, case.published)
        yield [symbol, "published", "", C11, C12, "", C44]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    print_table(rows(parser.parse_args().cases))


if __name__ == "__main__":
    main()
