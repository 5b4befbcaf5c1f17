"""Run pw.x inputs through `edft-jax pw` and through pw.x, and compare.

Differences are ours less pw.x's, in hartree and bohr. An input that we refuse shows the message.
pw.x runs in a folder of its own, to a tight threshold. `benchmarks.commands` times the two.
"""

import argparse
import contextlib
import io
import json
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from benchmarks import peers
from benchmarks.tools import print_table
from edft_jax import cli
from edft_jax.files.pw.syntax import parse
from edft_jax.files.text import read_text
from edft_jax.pw.species import read_species
from edft_jax.support.units import EV
from tests.systems.crystal.upf_files import DEBIAN

Record = dict[str, Any]
PW_SETTINGS = {"outdir": "'.'", "prefix": "'pwscf'", "tprnfor": ".true.", "tstress": ".true."}


def with_keyword(text: str, group: str, name: str, value: str) -> str:
    """Set a keyword, in place of any that the namelist has."""
    text = re.sub(rf"""(?i)\b{name}\s*=\s*('[^']*'|"[^"]*"|[^\s,/]+)\s*,?""", "", text)
    return re.sub(
        rf"(?i)&{group}\b", lambda found: f"{found[0]}\n {name} = {value}\n", text, count=1
    )


def prepared(path: Path, mesh: int | None) -> str:
    """Return the input with any other mesh, and with its pseudopotentials' folder spelt out."""
    text = read_text(path)
    if mesh is not None:
        text = re.sub(
            r"(?i)(k_points\W+automatic\W+)\d+\s+\d+\s+\d+", rf"\g<1>{mesh} {mesh} {mesh}", text
        )
    with contextlib.suppress(ValueError):  # The command will say why.
        folder = read_species(parse(text), path.parent)[0].path.parent.resolve()
        text = with_keyword(text, "control", "pseudo_dir", f"'{folder}'")
    return text


def with_cut_files(text: str, folder: Path) -> str:
    """Give pw.x copies of the files, with ONCVPSP's potentials as we integrate them."""
    for own in read_species(parse(text), folder):
        content = read_text(own.path)
        content = peers.as_we_read_it(content) if own.data.by_oncvpsp else content
        (folder / "cut").mkdir(exist_ok=True)
        (folder / "cut" / own.path.name).write_text(content, "utf-8")
    return with_keyword(text, "control", "pseudo_dir", "'cut'")


def run_ours(path: Path, *options: str) -> Record | str:
    """Return the command's record, or its refusal."""
    out, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        code = cli.main(["pw", str(path), "--json", "--no-progress", *options])
    if code == cli.BAD_INPUT:
        return errors.getvalue().strip().rpartition("error: ")[2].removeprefix(f"{path}: ")
    return json.loads(out.getvalue())


def run_pw(
    text: str, folder: Path, tight: bool, ranks: int = 1, pools: int | None = None
) -> Record | None:
    """Return pw.x's results under the command's keys, unless it fails."""
    for name, value in PW_SETTINGS.items():
        text = with_keyword(text, "control", name, value)
    if re.search(r"(?i)input_dft\s*=\s*'(hse|pbe0)", text):  # Its stress would cost it its pools.
        text = with_keyword(text, "control", "tstress", ".false.")
    text = with_cut_files(text, folder)
    if tight:
        text = with_keyword(text, "electrons", "conv_thr", "1e-10")
    (folder / "peer.in").write_text(text, "utf-8")
    log, seconds, status = peers.execute_pw(folder / "peer.in", ranks, pools)
    if status or "convergence NOT achieved" in log:
        return None
    tree = ElementTree.parse(folder / "pwscf.save" / "data-file-schema.xml")

    def read(tag: str) -> np.ndarray:
        return np.array(peers.floats(tree.findtext(f"output//{tag}") or "nan"))

    return {
        "free_energy": read("etot")[0],
        "forces": read("forces").tolist(),
        "pressure": read("stress")[::4].mean(),
        "magnetization": read("magnetization/total")[0],
        "cycles": int(read("n_scf_steps")[0]),
        "bands": read("nbnd")[0],  # NaN with spin.
        "levels": read("eigenvalues"),  # At the first k-point.
        "moments": [
            m for own in tree.iter("SiteMagnetization") for m in peers.floats(own.text or "")
        ],
        "seconds": seconds,
    }


def pw_bands(text: str, folder: Path, structure: Record) -> np.ndarray:
    """Return pw.x's levels at the points of our band structure, after `run_pw` in this folder."""
    points, shape = structure["kpoints"], np.shape(structure["levels"])
    text = re.sub(r"(?i)k_points.*[\s\d.+-]*", "", with_cut_files(text, folder))
    text += f"K_POINTS crystal\n{len(points)}\n" + "".join(f"{peers.row(k)} 1\n" for k in points)
    for name, value in (PW_SETTINGS | {"calculation": "'bands'"}).items():
        text = with_keyword(text, "control", name, value)
    text = with_keyword(text, "system", "nbnd", str(shape[-1] + 4))  # Its highest converge badly.
    text = with_keyword(text, "electrons", "diago_thr_init", "1e-10")
    (folder / "bands.in").write_text(text, "utf-8")
    log, _, status = peers.execute(["pw.x", "-in", "bands.in"], folder, 1)
    if status:
        raise ValueError(f"pw.x failed:\n{log[-2000:]}")
    nodes = ElementTree.parse(folder / "pwscf.save" / "data-file-schema.xml").iterfind(
        "output//eigenvalues"
    )
    levels = np.reshape(
        [peers.floats(node.text or "") for node in nodes], (len(points), -1, shape[-1] + 4)
    )
    return levels.swapaxes(0, 1)[..., : shape[-1]].reshape(shape)


def level_difference(ours: Any, theirs: Any) -> float:
    """Return the largest in meV, with each code's levels measured from its lowest."""
    return 1e3 / EV * abs(np.subtract(ours, theirs) - np.min(ours) + np.min(theirs)).max()


def differences(ours: Record, theirs: Record) -> list[float]:
    """Return those of the energy an atom, the largest force, the pressure and the moment."""
    return [
        (ours["free_energy"] - theirs["free_energy"]) / len(ours["symbols"]),
        abs(np.ravel(ours["forces"]) - theirs["forces"]).max(),
        -np.mean(ours["stress"][:3]) - theirs["pressure"],
        ours["magnetization"] - theirs["magnetization"],
    ]


def compare(
    inputs: list[Path], mesh: int | None = None, labels: str | None = None
) -> Iterator[list[Any]]:
    names = [
        "input",
        "evaluations",
        "pw.x's cycles",
        "energy an atom",
        "forces",
        "pressure",
        "moment",
    ]
    names += ["levels (meV)"] * bool(labels)
    spectrum = ["--path", labels, "--points", "12"] if labels else []
    yield names
    for source in inputs:
        with tempfile.TemporaryDirectory() as name:
            text, path = prepared(source, mesh), Path(name) / source.name
            path.write_text(text, "utf-8")
            ours = run_ours(path, *spectrum)
            if isinstance(ours, str):
                yield [source.name, f"refused: {ours}"]
                continue
            row = [source.name, f"{ours['evaluations']}{'' if ours['converged'] else ', failed'}"]
            if parse(text).word("occupations", "") == "smearing":  # Its default may be too few.
                text = with_keyword(text, "system", "nbnd", str(ours["bands"]))
            if (theirs := run_pw(text, path.parent, tight=True)) is None:
                yield [*row, "failed"]
                continue
            row += [theirs["cycles"], *(f"{value:.1e}" for value in differences(ours, theirs))]
            if structure := ours.get("band_structure"):
                levels = pw_bands(text, path.parent, structure)
                row.append(level_difference(structure["levels"], levels))
            yield row


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("inputs", nargs="+", type=Path)
    parser.add_argument("--mesh", type=int, help="points along each axis, in place of the input's")
    parser.add_argument("--path", metavar="LABELS", help="compare the bands along this path too")
    os.environ.setdefault("ESPRESSO_PSEUDO", str(DEBIAN))
    options = parser.parse_args()
    print_table(compare(options.inputs, options.mesh, options.path))


if __name__ == "__main__":
    main()
