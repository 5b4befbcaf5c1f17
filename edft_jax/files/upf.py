"""Read a pseudopotential in the Unified Pseudopotential Format, version 1 or 2.

Files are in rydberg; what is returned is in hartree.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from edft_jax.files.gth import MAX_MOMENTUM
from edft_jax.files.upf_augmentation import PartialWaves, read_charges, read_partial_waves
from edft_jax.files.upf_sections import (
    Section,
    count_of,
    find_all,
    find_exactly,
    find_one,
    flag_of,
    number_of,
    numbers_in,
    word_of,
)
from edft_jax.files.upf_spin_orbit import averaged_projectors, averaging, total_momenta

SIGNATURE = re.compile(r"<(?:UPF|qe_pp:pseudo|PP_INFO|PP_HEADER)\b", re.IGNORECASE)
RYDBERG = 0.5
# Simpson's rule and a spline need a few points.
FEWEST_POINTS = 8
# The functionals that are offered, as headers spell them.
FUNCTIONALS = {
    "pbe": r"PBE|SLA PW (PBX PBC|PBE PBE)( PBE)?",
    "pbesol": r"PBESOL|SLA PW PSX PSC( PBESOL)?",
    "pz": r"PZ|LDA|SLA PZ( NOGX NOGC)?( PZ| LDA)?",
    "lda": r"PW|SLA PW( NOGX NOGC)?( PW| LDA)?",
    "revpbe": r"REVPBE|SLA PW (RPB|REVX) PBC",
    "rpbe": r"RPBE|SLA PW (RPBX|HHNX) PBC",
    "pw91": r"PW91|SLA PW GGX GGC( PW91)?",
    "blyp": r"BLYP|SLA LYP B88 BLYP( BLYP)?",
    "bp86": r"BP|SLA PZ B88 P86( BP)?",
    "wc": r"WC|SLA PW WCX PBC",
    "sogga": r"SOGGA|SLA PW SOX PBC",
    "pw86pbe": r"PW86PBE|SLA PW PW86 PBC",
    "b86bpbe": r"B86BPBE|SLA PW B86B PBC",
    "q2d": r"(PBE)?Q2D|SLA PW Q2DX Q2DC",
    "ev93": r"EV93|SLA PW EVX( NOGC)?",
    "r2scan": r"R2SCAN|XC( 000I){4} 497L 498L",
    "scan": r"SCAN|XC( 000I){4} 263L 267L",
    "tpss": r"TPSS|SLA PW TPSS TPSS( TPSS)?|XC( 000I){4} 202L 231L",
    "vdw-df": r"VDW DF|SLA PW (RPB|REVX)( NOGC)? VDW1",
    "vdw-df2": r"VDW DF2|SLA PW RW86( NOGC)? VDW2",
    "optb88-vdw": r"VDW DF OBK8|SLA PW OBK8( NOGC)? VDW1",
    "optb86b-vdw": r"VDW DF OB86|SLA PW OB86( NOGC)? VDW1",
    "rev-vdw-df2": r"VDW DF2 B86R|REV VDW DF2|SLA PW B86R( NOGC)? VDW2",
    "vdw-df-cx": r"VDW DF CX|SLA PW CX13( NOGC)? VDW1",
    "rvv10": r"RVV10|SLA PW RW86 PBC VV10",
    "pbe0": r"PBE0|PB0X PW PB0X PBC( PBE0)?",
    "hse06": r"HSE|SLA PW HSE PBC( HSE)?",
    "b3lyp": r"B3LYP|B3LP B3LP B3LP B3LP( B3LYP)?",
    "hf": r"HF( NOC NOGX NOGC)?",
}
# The first word of each line of a version 1 header, under its name in version 2.
HEADER_LINES = ["version", "element", "pseudo_type", "core_correction", "functional", "z_valence"]
MESH_LINE, COUNTS_LINE = 9, 10
# A version 1 projector may end in two radii and a label.
EXTRA_WORDS = 3


class Projector(NamedTuple):
    momentum: int
    values: np.ndarray  # r β(r)


class Orbital(NamedTuple):
    momentum: int
    occupation: float
    values: np.ndarray  # r R(r)


@dataclass(frozen=True, eq=False)
class UPFData:
    """One file's functions, all on the mesh `r`."""

    element: str
    functional: str  # A key of `FUNCTIONALS`, or else the file's own words.
    charge: float
    by_oncvpsp: bool
    r: np.ndarray
    dr: np.ndarray  # By the index of the point.
    local: np.ndarray | None  # None for a bare nucleus.
    projectors: list[Projector]
    D: np.ndarray
    core: np.ndarray | None  # n(r)
    density: np.ndarray  # 4π r² n(r)
    orbitals: list[Orbital]
    orbital_labels: list[str]  # Such as "3d", or empty.
    Q: np.ndarray | None  # Augmentation: r² Q(r) by L and two projectors, if ultrasoft or PAW.
    partial_waves: PartialWaves | None
    # If it is fully relativistic, the total momentum of each projector and of each orbital.
    projector_js: Sequence[float] | None = None
    orbital_js: Sequence[float] | None = None


def parse(text: str) -> UPFData:
    """Raise a `ValueError` that names the cause unless the text is whole and of a kind offered."""
    if not SIGNATURE.search(text):
        raise ValueError("it is not a UPF file: it has no PP_HEADER")
    by_oncvpsp = "ONCVPSP" in text
    # Free text may hold anything, tags included.
    text = re.sub(r"(?is)<PP_INFO\b.*?</PP_INFO\s*>|<!--.*?-->", " ", text)
    first = find_one(text, "HEADER")
    is_old = not first.attributes
    if is_old and "<element>" in first.body:
        raise ValueError("it follows the qe_pp schema; convert it with upfconv.x -u")
    header = _old_header(first.body) if is_old else first.attributes
    kind = _kind(header, is_old)
    if not is_old and re.search(r"(?i)<UPF\b", text) and not re.search(r"(?i)</UPF\s*>", text):
        raise ValueError("it is truncated: it ends before </UPF>")
    counts = (count_of(header, f"number_of_{name}") for name in ("proj", "wfc"))
    js = total_momenta(text, header, *counts) or (None, None)
    # atompaw's header gives the size of another mesh. As in pw.x, the mesh's own comes first.
    size = count_of({"mesh": "0"} | find_one(text, "MESH").attributes, "mesh")
    size = size or count_of(header, "mesh_size")

    def on_mesh(name: str) -> np.ndarray:
        return numbers_in(find_one(text, name).body, name, size)

    r, dr = on_mesh("R"), on_mesh("RAB")
    if size < FEWEST_POINTS or r[0] < 0 or (np.diff(r) <= 0).any() or (dr < 0).any():
        raise ValueError("PP_R and PP_RAB are not a radial mesh that ascends")
    if not (charge := number_of(header, "z_valence")) > 0:
        raise ValueError(f"its z_valence, {charge:g}, is not positive")
    header.setdefault("core_correction", str(bool(find_all(text, "NLCC"))))
    is_bare = flag_of(header, "is_coulomb") or header.get("pseudo_type") == "1/r"
    waves = read_partial_waves(text, header, size) if kind == "PAW" else None
    count = count_of(header, "number_of_proj")
    projectors, D, end = _nonlocal(text, count, size, is_old, waves.end if waves else 0)
    momenta = [projector.momentum for projector in projectors]
    is_augmented = kind != "NC" and count > 0
    orbitals = _orbitals(text, count_of(header, "number_of_wfc"), is_old)
    return UPFData(
        element=word_of(header, "element").capitalize(),
        functional=functional_named(word_of(header, "functional")),
        charge=charge,
        by_oncvpsp=by_oncvpsp,
        r=r,
        dr=dr,
        local=None if is_bare else RYDBERG * on_mesh("LOCAL"),
        projectors=projectors,
        D=RYDBERG * D,
        core=on_mesh("NLCC") if flag_of(header, "core_correction") else None,
        density=on_mesh("RHOATOM"),
        orbitals=[
            Orbital(
                count_of(fields, "l"),
                number_of(fields, "occupation"),
                numbers_in(body, "CHI", size),
            )
            for fields, body, _ in orbitals
        ],
        orbital_labels=[orbital.attributes.get("label", "").lower() for orbital in orbitals],
        Q=read_charges(text, r, momenta, is_old) * (np.arange(size) < end)
        if is_augmented
        else None,
        partial_waves=waves,
        projector_js=js[0],
        orbital_js=js[1],
    )


def without_spin_orbit(data: UPFData) -> UPFData:
    """Return the scalar-relativistic data of any file."""
    if data.projector_js is None or data.orbital_js is None:
        return data
    if data.Q is not None:
        raise ValueError(
            "it is fully relativistic and not norm-conserving, so it needs spin-orbit coupling; "
            "turn that on (spin_orbit, or lspinorb), or take the scalar-relativistic file"
        )
    shares = averaging(momenta := [own.momentum for own in data.projectors], data.projector_js)
    sources, values, D = averaged_projectors(
        shares, np.array([p for _, p in data.projectors]), data.D
    )
    projectors = [Projector(momenta[i], p) for i, p in zip(sources, values, strict=True)]
    orbitals = averaged_orbitals(data.orbitals, data.orbital_js)
    labels = [data.orbital_labels[index] for index in orbitals]
    scalar = replace(data, projectors=projectors, D=D, projector_js=None, orbital_js=None)
    return replace(scalar, orbitals=list(orbitals.values()), orbital_labels=labels)


def averaged_orbitals(orbitals: Sequence[Orbital], js: Sequence[float]) -> dict[int, Orbital]:
    """Return the mean over j of each shell, by the index of one of its parts."""
    found = {}
    for row in averaging([own.momentum for own in orbitals], js):
        ells, held, functions = zip(*orbitals, strict=True)
        parts, index = np.array(held)[row > 0], int(row.argmax())
        electrons = float(parts.clip(0).sum() if parts.max() >= 0 else parts.max())
        found[index] = Orbital(ells[index], electrons, row @ np.array(functions))
    return found


def _old_header(body: str) -> dict[str, str]:
    lines = [line.split() for line in body.splitlines() if line.strip()]
    if len(lines) <= COUNTS_LINE or len(lines[COUNTS_LINE]) < 2:
        raise ValueError("PP_HEADER is incomplete")
    words = dict(zip(HEADER_LINES, lines, strict=False))
    functional = re.split("(?i)exchange", " ".join(words["functional"]))[0].split()
    return {name: line[0] for name, line in words.items()} | {
        "functional": " ".join(functional[:4]),  # A short name may follow its four parts.
        "mesh_size": lines[MESH_LINE][0],
        "number_of_wfc": lines[COUNTS_LINE][0],
        "number_of_proj": lines[COUNTS_LINE][1],
    }


def _kind(header: dict[str, str], is_old: bool) -> str:
    """Return NC, US or PAW."""
    kind = word_of(header, "pseudo_type").upper()
    if kind == "PAW" or flag_of(header, "is_paw"):
        if is_old:
            raise ValueError("it is a PAW dataset in version 1; convert it with upfconv.x -u")
        return "PAW"
    if kind in ("US", "USPP") or flag_of(header, "is_ultrasoft"):
        return "US"
    if kind not in ("NC", "SL", "1/R"):
        raise ValueError(f"its pseudo_type, {kind!r}, is unknown")
    return "NC"


def _nonlocal(
    text: str, count: int, size: int, is_old: bool, least_end: int
) -> tuple[list[Projector], np.ndarray, int]:
    """Return the projectors, D, and how many points lie within the largest cutoff radius."""
    sections = find_exactly(text, "BETA", count)
    if not count:
        return [], np.zeros((0, 0)), 0
    found = [(_old_projector if is_old else _projector)(section, size) for section in sections]
    # Some files hold noise past the largest cutoff radius.
    end = max(least_end, *(own for _, own in found))
    inside = np.arange(size) < end
    projectors = [Projector(p.momentum, p.values * inside) for p, _ in found]
    body = find_one(text, "DIJ").body
    D = _old_matrix(body, count) if is_old else numbers_in(body, "DIJ", count**2).reshape(count, -1)
    momenta = np.array([projector.momentum for projector in projectors])
    if not np.allclose(D, D.T * (momenta[:, None] == momenta)):
        raise ValueError("PP_DIJ is not symmetric, or couples different angular momenta")
    for index, (projector, row) in enumerate(zip(projectors, D, strict=True), 1):
        if row.any() and not projector.values.any():
            raise ValueError(f"it is damaged: projector {index} has a strength, but is all zeros")
    return projectors, D, end


def _projector(section: Section, size: int) -> tuple[Projector, int]:
    fields = {"cutoff_radius_index": "0", "size": str(size)} | section.attributes
    values, end = numbers_in(section.body, "BETA"), count_of(fields, "cutoff_radius_index") or size
    if len(values) > size or len(values) not in (size, end, count_of(fields, "size")):
        raise ValueError(f"a PP_BETA has {len(values)} numbers, on a mesh of {size}")
    momentum = _momentum(count_of(fields, "angular_momentum"))
    return Projector(momentum, np.pad(values, (0, size - len(values)))), end


def _old_projector(section: Section, size: int) -> tuple[Projector, int]:
    """Its lines are: index and l; the count of points; the values; and maybe radii and a label."""
    found = re.match(r"\s*\d+\s+(\d+).*\n\s*(\d+).*\n", section.body)
    if not found or (end := int(found[2])) > size:
        raise ValueError("a PP_BETA does not begin with its index, l and number of points")
    words = section.body[found.end() :].split()
    extras = words[end:]
    # One number too many is no label and no pair of radii, but a repeated line.
    is_stray = len(extras) == 1 and re.fullmatch(r"(?i)[+-]?[\d.]+([de][+-]?\d+)?", extras[0])
    has_extras = len(words) == size or (len(extras) <= EXTRA_WORDS and not is_stray)
    values = numbers_in(" ".join(words[:end] if has_extras else words), "BETA", end)
    return Projector(_momentum(int(found[1])), np.pad(values, (0, size - end))), end


def _old_matrix(body: str, count: int) -> np.ndarray:
    """After their count come the entries that are not zero, each with its row and column."""
    first, _, rest = body.strip().partition("\n")
    entries = count_of({"PP_DIJ's count": "".join(first.split()[:1])}, "PP_DIJ's count")
    D = np.zeros((count, count))
    for i, j, value in numbers_in(rest, "DIJ", 3 * entries).reshape(-1, 3):
        if not {i, j} <= set(range(1, count + 1)):
            raise ValueError(f"PP_DIJ has the entry ({i:g}, {j:g}), for {count} projectors")
        D[int(i) - 1, int(j) - 1] = D[int(j) - 1, int(i) - 1] = value
    return D


def _orbitals(text: str, count: int, is_old: bool) -> list[Section]:
    if not (is_old and count):
        return find_exactly(text, "CHI", count)
    # Each has a line of its label, l, occupation and the word "Wavefunction".
    title = r"(?im)^\s*(?:(\S+)[ \t]+)?(\d)[ \t]+(\S+)[ \t]+wavefunction.*$"
    _, *parts = re.split(title, find_one(text, "PSWFC").body)
    sections = [
        Section({"label": label or "", "l": ell, "occupation": held}, body)
        for label, ell, held, body in zip(*[iter(parts)] * 4, strict=True)
    ]
    if len(sections) != count:
        raise ValueError(f"its header promises {count} orbitals, but it has {len(sections)}")
    return sections


def functional_named(words: str) -> str:
    """Return the key in `FUNCTIONALS` that Quantum ESPRESSO's words mean, or else the words."""
    words = " ".join(re.split(r"[\s+-]+", words.strip().upper()))
    matches = (name for name, spelling in FUNCTIONALS.items() if re.fullmatch(spelling, words))
    return next(matches, words)


def _momentum(ell: int) -> int:
    if ell > MAX_MOMENTUM:
        raise ValueError(f"it has a projector with l = {ell}; s to f are offered")
    return ell
