"""Write GTH pseudopotentials as UPF files, so that no test needs other people's files."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag

from edft_jax.files import upf
from edft_jax.systems.crystal.pseudopotentials.library import (
    find_pseudopotential,
)

# Ultrasoft and PAW files cannot be written so simply.
DEBIAN = Path("/usr/share/espresso/pseudo")
needs_debian = pytest.mark.skipif(
    not DEBIAN.is_dir(), reason="needs Debian's quantum-espresso-data"
)
# Each gives r and dr by the index.
MESHES = {
    "linear": (0.01 * np.arange(1201), np.full(1201, 0.01)),
    "logarithmic": (
        1e-4 * np.exp(0.0125 * np.arange(1001)),
        1.25e-6 * np.exp(0.0125 * np.arange(1001)),
    ),
}
SPELLINGS = {
    "lda": "SLA  PW   NOGX NOGC",
    "pz": "SLA  PZ   NOGX NOGC",
    "pbe": "SLA  PW   PBX  PBC",
    "pbesol": "SLA  PW   PSX  PSC",
}


def slater_orbitals(shells, r):
    """Rough orbitals in closed form, so that references do not depend on our atom."""
    found = []
    for ell, electrons in enumerate(shells):
        room = 4 * ell + 2
        count = -(-electrons // room)
        for i, left in enumerate(range(electrons, 0, -room)):
            decay = 1.3 + 0.45 * ell + 1.5 * (count - 1 - i) + 0.06 * sum(shells)
            u = r ** (ell + 1 + 2 * i) * np.exp(-decay * np.hypot(r, 0.4))
            found.append((ell, min(left, room), u / np.trapezoid(u**2, r) ** 0.5))
    return found


def columns(values):
    rows = np.array_split(np.ravel(values), range(4, np.size(values), 4))
    return "\n".join(" ".join(f"{value: .13E}" for value in row) for row in rows)


def upf_text(
    symbol,
    table="gth-pade",
    xc="lda",
    version=2,
    mesh="linear",
    core=0.0,
    orbitals=True,
    spin_orbit=False,
):
    """`core` is the height of a Gaussian core density. `orbitals="solved"` are as in real files."""
    gth = find_pseudopotential(symbol, table, spin_orbit)
    r, dr = MESHES[mesh]
    ion = gth.ion_at(np.maximum(r, 1e-12))
    matrices = [(ell, j, h) for ell, j, h in gth.matrices() if h.size]
    betas = [(ell, p) for ell, *_ in matrices for p in ion.channels[ell][0]]
    D = 2 * block_diag(np.zeros((0, 0)), *(h for *_, h in matrices))
    chis = slater_orbitals(gth.shells, r)
    if orbitals == "solved":
        atom = gth.atom()
        chis = [
            (*own[:2], np.interp(r, [0, *atom.mesh.r], [0, *own[2]], right=0))
            for own in atom.orbitals
        ]
    density, chis = sum(held * u**2 for _, held, u in chis), chis * bool(orbitals)
    end, highest = int(np.searchsorted(r, 7.0)) | 1, max([0, *ion.channels])

    def section(name, body, attributes=""):
        body = body if isinstance(body, str) else columns(body)
        return f"<PP_{name}{attributes}>\n{body}\n</PP_{name}>\n"

    momenta = ""
    if spin_orbit:
        split = [(own, j) for own in chis for j in (own[0] - 0.5, own[0] + 0.5) if j > 0]
        chis = [(ell, held * (j + 0.5) / (2 * ell + 1), u) for (ell, held, u), j in split]
        rows = [
            f'RELWFC.{i} index="{i}" nn="{own[0] + 1}" lchi="{own[0]}" jchi="{j}"'
            for i, (own, j) in enumerate(split, 1)
        ]
        js = enumerate(((ell, j) for ell, j, h in matrices for _ in h), 1)
        rows += [f'RELBETA.{i} index="{i}" lll="{ell}" jjj="{j}"' for i, (ell, j) in js]
        momenta = section("SPIN_ORB", "\n".join(f"<PP_{row}/>" for row in rows))
    if version == 2:
        fields = {
            "element": symbol,
            "pseudo_type": "NC",
            "relativistic": "full" if spin_orbit else "scalar",
            "is_ultrasoft": "F",
            "is_paw": "F",
            "has_so": "FT"[spin_orbit],
            "core_correction": "FT"[bool(core)],
            "functional": SPELLINGS[xc],
            "z_valence": gth.charge,
            "l_max": highest,
            "l_local": -1,
            "mesh_size": len(r),
            "number_of_wfc": len(chis),
            "number_of_proj": len(betas),
        }
        header = "<PP_HEADER\n" + "\n".join(f'{k}="{v}"' for k, v in fields.items()) + "/>\n"
        projectors = [
            section(
                f"BETA.{i}", p, f' index="{i}" angular_momentum="{ell}" cutoff_radius_index="{end}"'
            )
            for i, (ell, p) in enumerate(betas, 1)
        ] + [section("DIJ", D)]
        waves = [
            section(
                f"CHI.{i}",
                u,
                f' index="{i}" label="{i}{"SPDF"[ell]}" l="{ell}" occupation="{held}"',
            )
            for i, (ell, held, u) in enumerate(chis, 1)
        ]
    else:
        titles = [f"{i}{'SPDF'[ell]} {ell} {held:.2f}" for i, (ell, held, _) in enumerate(chis, 1)]
        lines = [
            "0 Version Number",
            f"{symbol} Element",
            "NC Norm - Conserving pseudopotential",
            f"{'FT'[bool(core)]} Nonlinear Core Correction",
            f"{SPELLINGS[xc]:<20} {xc.upper()} Exchange-Correlation functional",
            f"{gth.charge} Z valence",
            "0.0 Total energy",
            "0.0 0.0 Suggested cutoff for wfc and rho",
            f"{highest} Max angular momentum component",
            f"{len(r)} Number of points in mesh",
            f"{len(chis)} {len(betas)} Number of Wavefunctions, Number of Projectors",
            "Wavefunctions nl l occ",
        ]
        header = section("HEADER", "\n".join(lines + titles))
        entries = [f"{i + 1} {j + 1} {D[i, j]:.13E}" for i, j in np.argwhere(np.triu(D))]
        projectors = [
            section("BETA", f"{i} {ell} Beta L\n{end}\n{columns(p[:end])}")
            for i, (ell, p) in enumerate(betas, 1)
        ] + [section("DIJ", "\n".join([f"{len(entries)} Number of nonzero Dij", *entries]))]
        waves = [
            f"{t} Wavefunction\n{columns(u)}\n" for t, (*_, u) in zip(titles, chis, strict=True)
        ]
    text = "".join(
        [
            section("INFO", f"From {table}. Not XML: a < b & c"),
            header,
            section("MESH", section("R", r) + section("RAB", dr)),
            section("NLCC", core * np.exp(-2 * r**2)) if core else "",
            section("LOCAL", 2 * ion.local),
            section("NONLOCAL", "".join(projectors)),
            section("PSWFC", "".join(waves)),
            section("RHOATOM", density),
            momenta,
        ]
    )
    return (f'<UPF version="2.0.1">\n{text}</UPF>\n' if version == 2 else text).replace(
        "\n\n", "\n"
    )


def with_noisy_tail(text, height):
    data = upf.parse(text)
    head, tail = text.partition("<PP_LOCAL>")[0], text.partition("</PP_LOCAL>")[2]
    return f"{head}<PP_LOCAL>{columns(2 * data.local + height * (data.r > 6))}</PP_LOCAL>{tail}"


def write_folder(folder, symbols, **options):
    for symbol in set(symbols):
        (folder / f"{symbol}.upf").write_text(upf_text(symbol, **options))
    return folder
