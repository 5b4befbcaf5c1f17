"""`bands` and `nscf` on 200 k-points: `edft-pw.x` beside pw.x with a pool on each core.

Both start from pw.x's density, and write their wavefunctions. A case is the path of an input for
`scf`, or one of `benchmarks.commands`.
"""

import argparse
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from ase.dft.kpoints import monkhorst_pack

from benchmarks import commands, peers, pw_inputs
from benchmarks.pw_inputs import with_keyword
from benchmarks.tools import print_table, require, run_python
from edft_jax.support.units import EV

CORNERS = np.array([[0, 0, 0], [4, 0, 4], [4, 2, 6], [4, 4, 4], [0, 0, 0]]) / 8
POINTS = {
    "bands": np.linspace(CORNERS[:-1], CORNERS[1:], 50, endpoint=False, axis=1).reshape(-1, 3),
    "nscf": monkhorst_pack((5, 5, 8)),
}
EMPTY_BANDS = 4
AGREEMENT = 2e-3 * EV


def levels_in(folder: Path) -> np.ndarray:
    """Return them as `(k-points, spins, bands)`."""
    tree = ElementTree.parse(folder / "pwscf.xml")
    spins = 1 + (tree.findtext("output/band_structure/lsda") == "true")
    rows = [peers.floats(node.text or "") for node in tree.iterfind("output//eigenvalues")]
    return np.reshape(rows, (len(rows), spins, -1))


def with_points(text: str, calculation: str, bands: int) -> str:
    text = re.sub(r"(?i)k_points.*[\s\d.+-]*", "", text)
    points = POINTS[calculation]
    text += f"K_POINTS crystal\n{len(points)}\n" + "".join(f"{peers.row(k)} 1\n" for k in points)
    text = with_keyword(text, "control", "calculation", f"'{calculation}'")
    # pw.x would add the points that the lattice has and the crystal lacks.
    text = with_keyword(text, "system", "nosym", ".true.")
    return with_keyword(text, "system", "nbnd", str(bands))


def measure(case: str, folder: Path) -> Iterator[list[Any]]:
    if case in commands.CASES:
        make, cutoff, _, is_metal = commands.CASES[case]
        text = commands.input_text(make(), cutoff, (3, 3, 3), is_metal, folder)
    else:
        text = pw_inputs.prepared(Path(case), None)
    text = pw_inputs.with_cut_files(text, folder)
    text = with_keyword(text, "control", "pseudo_dir", f"'{folder / 'cut'}'")
    ranks = len(os.sched_getaffinity(0))

    def written(text: str, name: str) -> Path:
        text = with_keyword(text, "control", "outdir", f"'{folder / name}'")
        (path := folder / f"{name}.in").write_text(
            with_keyword(text, "control", "prefix", "'pwscf'")
        )
        return path

    require(not peers.execute_pw(written(text, "scf"), ranks)[2], f"pw.x failed on {case}")
    bands = levels_in(folder / "scf").shape[-1] + EMPTY_BANDS
    for calculation in POINTS:
        own = with_points(text, calculation, bands)
        for name in "ours", "theirs":
            shutil.copytree(folder / "scf", folder / name, dirs_exist_ok=True)
        command = ["-m", "edft_pw_x", "-in", str(written(own, "ours"))]
        first, again = (run_python(command, str(folder / calculation))[0] for _ in range(2))
        _, seconds, status = peers.execute_pw(written(own, "theirs"), ranks, ranks)
        require(not status, f"pw.x failed on {case}")
        # Davidson's method sometimes misses one of the highest levels.
        difference = (levels_in(folder / "ours") - levels_in(folder / "theirs"))[..., :-EMPTY_BANDS]
        require(abs(difference).max() < AGREEMENT, f"the levels of {case}")
        yield [Path(case).stem, calculation, bands, first, again, seconds, again / seconds]


def rows(cases: list[str]) -> Iterator[list[Any]]:
    yield ["case", "run", "bands", "empty cache (s)", "filled cache (s)", "pw.x (s)", "ratio"]
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            yield from measure(case, Path(folder))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", metavar="CASE")
    print_table(rows(parser.parse_args().cases))


if __name__ == "__main__":
    main()
