import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edft_jax.files import upf
from edft_jax.files.text import decode, read_text
from tests.systems.crystal.upf_files import DEBIAN, columns, needs_debian, upf_text

TEXTS = {version: upf_text("Si", version=version, core=0.3) for version in (1, 2)}
VERSIONS = pytest.mark.parametrize("version", TEXTS)


def numbers(data):
    functions = [item.values for item in data.projectors + data.orbitals]
    labels = [item[:-1] for item in data.projectors + data.orbitals]
    return np.hstack(
        [
            data.charge,
            *labels,
            data.D.ravel(),
            data.r,
            data.dr,
            data.local,
            data.core,
            data.density,
            *functions,
        ]
    )


EXPECTED = numbers(upf.parse(TEXTS[2]))


def test_both_versions_hold_the_same_pseudopotential():
    old, new = map(upf.parse, TEXTS.values())
    np.testing.assert_array_equal(numbers(old), EXPECTED)
    assert (old.element, old.functional) == (new.element, new.functional) == ("Si", "lda")
    assert [projector.momentum for projector in new.projectors] == [0, 0, 1]
    assert new.local[-1] * new.r[-1] == pytest.approx(-4)


RESPELLINGS = [
    lambda text: text.replace("\n", "\r\n"),
    lambda text: text.replace(" ", "\t"),
    lambda text: text.replace("SLA  PW", "SLA\xa0 PW"),
    lambda text: text.replace("\n", " \n\n"),
    lambda text: text.replace("E-", "D-").replace("E+", "d+"),
    lambda text: re.sub(r"E([+-])(\d\d\s)", r"\g<1>0\2", text),
    lambda text: text.lower(),
    lambda text: text.replace('"', "'"),
    lambda text: text.replace('="F"', '=".false."').replace('="T"', ' = " true"'),
    lambda text: text.replace("From", "Müller's &input <PP_LOCAL> From"),
    lambda text: text.replace("<PP_MESH>", "<!-- <PP_R> 1 </PP_R> -->\n<PP_MESH>"),
    lambda text: text.replace("element=", 'comment="a > b & c" element='),
]


@VERSIONS
@settings(max_examples=25, deadline=None)
@given(
    st.lists(st.sampled_from(RESPELLINGS), max_size=4, unique=True),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "latin-1"]),
)
def test_spelling_and_encoding_change_nothing(version, respellings, encoding):
    text = TEXTS[version]
    for respell in respellings:
        text = respell(text)
    data = upf.parse(decode(text.encode(encoding)))
    np.testing.assert_array_equal(numbers(data), EXPECTED)
    assert (data.element, data.functional) == ("Si", "lda")


@VERSIONS
@settings(max_examples=50, deadline=None)
@given(st.floats(0, 1))
def test_a_file_cut_anywhere_is_refused(version, share):
    text = TEXTS[version]
    with pytest.raises(ValueError, match=r"truncated|not a UPF file"):
        upf.parse(text[: int(share * (len(text.rstrip()) - 1))])


@VERSIONS
@settings(max_examples=60, deadline=None)
@given(st.data())
def test_a_lost_or_repeated_line_is_refused_or_harmless(version, data):
    lines = TEXTS[version].splitlines()
    structural = [i for i, line in enumerate(lines) if re.search("[A-DF-Za-z]", line)]
    i = data.draw(st.sampled_from(structural) | st.integers(0, len(lines) - 1))
    lines[i : i + 1] = [lines[i]] * data.draw(st.sampled_from([0, 2]))
    try:
        found = numbers(upf.parse("\n".join(lines)))
    except ValueError as error:
        assert re.search(r"PP_|[iI]ts? ", str(error))
    else:
        np.testing.assert_array_equal(found, EXPECTED)


@pytest.mark.parametrize(
    ("version", "pattern", "replacement", "message"),
    [
        (2, 'has_so="F"', 'has_so="T"', "3 of PP_RELBETA"),
        (1, "$", "<PP_ADDINFO>\n3S 1 0 0.50 2.00\n</PP_ADDINFO>", "does not give j"),
        (2, '"NC"', '"USPP"', "no PP_AUGMENTATION"),
        (1, "NC Norm", "US Norm", "no PP_QIJ"),
        (1, "(?s)NC Norm(.*)", r"US Norm\1<PP_QIJ_WITH_L>", "upfconv.x"),
        (2, "(?s)<PP_HEADER.*?/>", "<pp_header><element>Si</element></pp_header>", "qe_pp schema"),
        (2, 'is_paw="F"', 'is_paw="T"', "no PP_FULL_WFC"),
        (2, 'number_of_proj="3"', 'number_of_proj="2"', "promises 2 of PP_BETA, but it has 3"),
        (2, 'angular_momentum="1"', 'angular_momentum="4"', "s to f"),
        (2, 'angular_momentum="0"', 'angular_momentum="2"', "different angular momenta"),
        (2, 'z_valence="4"', 'z_valence="four"', "z_valence, 'four', is not a number"),
        (2, r"(?<=<PP_LOCAL>\n)\S+", "NaN", "PP_LOCAL holds NaN"),
        (2, r"(?<=<PP_LOCAL>\n)\S+", "******", "PP_LOCAL is damaged"),
        (2, r"(<PP_BETA.2[^>]*>)[^<]*", r"\1" + " 0" * 1201, "projector 2 has a strength"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_the_cause_is_named(version, pattern, replacement, message):
    with pytest.raises(ValueError, match=message):
        upf.parse(re.sub(pattern, replacement, TEXTS[version], count=1))


def test_a_projectors_repeated_count_is_not_taken_for_its_first_value():
    text = re.sub(r"(<PP_BETA>\s*\n.*\n)(.*\n)", r"\1\2\2", upf_text("Si", version=1), count=1)
    with pytest.raises(ValueError, match="PP_BETA has 702 numbers"):
        upf.parse(text)


@needs_debian
def test_each_of_debians_files_is_read_or_refused_for_its_kind():
    read = []
    for path in DEBIAN.glob("*.[Uu][Pp][Ff]"):
        read.append(upf.parse(read_text(path)))
    assert sum(data.projector_js is not None for data in read) > 5
    assert sum(data.Q is None for data in read) > 10
    assert sum(data.partial_waves is not None for data in read) > 10


@needs_debian
@pytest.mark.parametrize(
    "name", ["Rh.pbe-rrkjus_lb", "O.pz-van_ak", "Cu.pz-d-rrkjus", "Cu.pbe-kjpaw"]
)
def test_augmentation_charges_have_the_integrals_that_the_file_states(name):
    text = read_text(DEBIAN / f"{name}.UPF")
    data = upf.parse(text)
    found = data.Q[0] @ data.dr
    if stated := re.findall(r"(\S+)\s+Q_int", text):
        found = found[np.triu_indices(len(found))]
    else:
        stated = re.search(r"<PP_Q\b[^>]*>([^<]*)", text)[1].split()
    np.testing.assert_allclose(found.ravel(), np.array(stated, float), atol=1e-5)


@needs_debian
@pytest.mark.parametrize(
    ("name", "pattern", "message"),
    [
        ("O.pbe-kjpaw", r"(?s)<PP_QIJL.3.4.2 .*</PP_QIJL.3.4.2>", "no PP_QIJL.3.4.2"),
        ("O.pbe-kjpaw", r"(?s)<PP_AEWFC.2 .*</PP_AEWFC.2>", "promises 4 of PP_AEWFC"),
        ("O.pz-van_ak", r"(?s)<PP_QFCOEF.*</PP_QFCOEF>", "no PP_QFCOEF"),
        ("Rh.pbe-rrkjus_lb", r"(?s)3 +3 +2 +i  j.*(?=</PP_QIJ>)", r"lacks the pair \(3, 3\)"),
    ],
    ids=["charge", "partial wave", "series", "version 1"],
)
def test_a_missing_part_of_the_augmentation_is_named(name, pattern, message):
    with pytest.raises(ValueError, match=message):
        upf.parse(re.sub(pattern, "", read_text(DEBIAN / f"{name}.UPF")))


def test_an_old_scalar_file_may_list_j_as_zero():
    text = upf_text("Si", version=1) + "<PP_ADDINFO>\n3S 1 0 0.00 2.00\n</PP_ADDINFO>"
    assert upf.parse(text).charge == 4


def test_the_meshs_own_size_overrules_the_headers():
    text = TEXTS[2].replace('mesh_size="1201"', 'mesh_size="699"')
    with pytest.raises(ValueError, match="should have 699"):
        upf.parse(text)
    data = upf.parse(text.replace("<PP_MESH>", '<PP_MESH mesh="1201">'))
    np.testing.assert_array_equal(numbers(data), EXPECTED)


def test_an_old_headers_short_name_is_passed_over():
    text = TEXTS[1].replace("NOGX NOGC  LDA", "PSX  PSC   PBES")
    assert upf.parse(text).functional == "pbesol"


@needs_debian
def test_a_charge_with_no_multipole_may_be_left_out():
    text = re.sub(
        r"(?s)<PP_QIJL.3.4.2 .*</PP_QIJL.3.4.2>", "", read_text(DEBIAN / "O.pbe-kjpaw.UPF")
    )
    head, moments, tail = re.split(r"(?s)(?<=>)([^<]*)(?=</PP_MULTIPOLES)", text)
    moments = np.array(moments.split(), float).reshape(-1, 4, 4)
    moments[2, 2, 3] = moments[2, 3, 2] = 0
    Q = upf.parse(head + columns(moments) + tail).Q
    assert Q[2, 2, 2].any()
    assert not Q[2, 2, 3].any()
