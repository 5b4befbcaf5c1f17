from pathlib import Path

import pyscf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edft_jax.files import cp2k
from edft_jax.files.gth import Channel, GTHParameters
from edft_jax.files.text import decode
from edft_jax.systems.crystal.pseudopotentials.library import (
    find_pseudopotential,
    potentials_and_functional,
)

TABLES = Path(pyscf.__file__).parent / "pbc/gto/pseudo"
ALUMINIUM = """\
Al GTH-PADE-q3 GTH-PADE
    2    1
     0.45000000    1    -8.49135116
    2
     0.46010427    2     5.08833953    -1.03784325
                                        2.67969975
     0.53674439    1     2.19343827
"""

reals, radii = st.floats(-1e3, 1e3), st.floats(1e-3, 10)


@st.composite
def channels(draw):
    size = range(draw(st.integers(0, 3)))
    upper = {(i, j): draw(reals) for i in size for j in size[i:]}
    return Channel(
        draw(radii), tuple(tuple(upper[min(i, j), max(i, j)] for j in size) for i in size)
    )


potentials = st.builds(
    GTHParameters,
    st.lists(st.integers(0, 14), min_size=1, max_size=4).filter(any).map(tuple),
    radii,
    st.lists(reals, max_size=4).map(tuple),
    st.lists(channels(), max_size=4).map(tuple),
)


def rows(p):
    yield from (["Al", "mine"], p.shells, [p.radius, len(p.coefficients), *p.coefficients])
    yield [len(p.channels)]
    for channel in p.channels:
        yield [channel.radius, len(channel.h), *(channel.h[0] if channel.h else ())]
        yield from (row[i:] for i, row in enumerate(channel.h) if i)


@settings(deadline=None, derandomize=True)
@given(
    potentials,
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n", " # Jürg… 1 2\n", " ! 3\r\n# Al x\r\n"]),
    st.sampled_from([" ", "\t", " \xa0"]),
    st.sampled_from("eEdD"),
    st.sampled_from([str.upper, str.lower]),
)
def test_any_spelling_reads_back(potential, encoding, end, space, exponent, case):
    def spell(word):
        return f"{word:.17e}".replace("e", exponent) if isinstance(word, float) else case(str(word))

    text = end.join(space.join(map(spell, row)) for row in rows(potential))
    assert cp2k.parse(decode(text.encode(encoding)), "Al") == potential


@settings(deadline=None, derandomize=True, max_examples=300)
@given(st.integers(0, len(ALUMINIUM)), st.integers(0, 20), st.binary(max_size=6))
def test_damage_never_raises_anything_but_a_value_error(start, length, junk):
    data = ALUMINIUM.encode()
    try:
        found = cp2k.parse(decode(data[:start] + junk + data[start + length :]), "Al")
    except ValueError as error:
        assert "line" in str(error) or "Al" in str(error)
    else:
        assert sum(found.shells) > 0 and found.radius > 0


@pytest.mark.parametrize("line", range(1, 7))
def test_a_lost_or_repeated_line_is_noticed(line):
    lines = ALUMINIUM.splitlines()
    for damaged in (lines[:line] + lines[line + 1 :], lines[: line + 1] + lines[line:]):
        with pytest.raises(ValueError, match=r"line \d"):
            cp2k.parse("\n".join(damaged), "Al")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ALUMINIUM.replace("0.45", "0,45"), "line 3: a radius is '0,45000000'"),
        (ALUMINIUM.replace("    2\n", "NLCC 1\n 0.4 1 20\n 2\n"), "core correction"),
        (ALUMINIUM.replace("    2\n", "2 SOC\n"), "an element of k"),
        (ALUMINIUM + ALUMINIUM.replace("PADE", "PBE"), "several entries; write FILE:NAME"),
        (ALUMINIUM.replace("Al", "Si"), "no pseudopotential for Al"),
    ],
)
def test_what_is_ambiguous_or_not_offered_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        cp2k.parse(text, "Al")


def test_files_agree_with_pyscfs_own_reading():
    symbols = ["H", "Li", "C", "Al", "Fe", "Cu", "Ce", "W", "Bi"]
    for source in TABLES / "gth-pade.dat", f"{TABLES}/GTH_POTENTIALS:gth-pade":
        for symbol in symbols:
            assert find_pseudopotential(symbol, source) == find_pseudopotential(symbol, "gth-pade")


@pytest.mark.filterwarnings("ignore:the functional is")
def test_each_element_may_have_its_own_source(tmp_path):
    path = tmp_path / "mes données.gth"
    path.write_text(ALUMINIUM, "utf-16")
    elements = {symbol: symbol for symbol in ("Al", "Fe", "Mg")}
    found, _ = potentials_and_functional(elements, {"Al": path, "Fe": "gth-pbe-q8"}, "pbe")
    assert [potential.charge for potential in found] == [3, 8, 10]
    assert found[0].parameters.coefficients == (-8.49135116,)
