import numpy as np
import pytest

from edft_jax.files.structure import read_structure
from edft_jax.systems.crystal.model.structure import from_atoms

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SALT = "Na1 0 0 0\nCl1 .5 .5 .5"
FCC = "_symmetry_space_group_name_H-M 'F m -3 m'\n"
CELL = "length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"


def loop(prefix, columns, rows):
    return "loop_\n" + "".join(f"{prefix}{name}\n" for name in columns.split()) + rows + "\n"


def magnetic(moments, operations="x,y,z,+1", centrings="x,y,z,+1"):
    return (
        loop("_space_group_symop_magn_operation.", "xyz", operations)
        + loop("_space_group_symop_magn_centering.", "xyz", centrings)
        + loop("_atom_site_moment.", "label crystalaxis_x crystalaxis_y crystalaxis_z", moments)
    )


@pytest.fixture
def read(tmp_path):
    def run(head, sites, cell=(5, 5, 5, 90, 90, 90), name="a.cif"):
        lengths = "".join(f"_cell_{tag} {value}\n" for tag, value in zip(CELL, cell, strict=True))
        table = loop("_atom_site_", "label fract_x fract_y fract_z", sites)
        (tmp_path / name).write_text(f"data_x\n{lengths}{head}\n{table}")
        return read_structure(tmp_path / name)

    return run


@pytest.mark.parametrize("name", ["a.cif", "a.txt"])
def test_a_word_in_the_text_does_not_decide_the_format(read, name):
    head = f"_computing_structure_refinement\n;\nCRYSTALS, version 14\n;\n{FCC}"
    assert read(head, "Al1 0 0 0", name=name).get_chemical_formula("reduce") == "Al4"


def test_a_dot_is_zero_and_a_question_mark_is_unknown(read):
    assert read("", "Cs1 . . .\nCl1 .5 .5 .5").positions[0].tolist() == [0, 0, 0]
    with pytest.raises(ValueError, match=r"fract_y has the value '\?'"):
        read("", "Cs1 0 ? 0")


@pytest.mark.parametrize(
    ("formula", "labels", "symbols"),
    [
        ("?", "Wat1 Ow2", "O2"),
        ("C O", "CO1 O1", "CO"),
        ("Co O", "CO1 O1", "CoO"),
        ("H O", "Ho1 Oh1", "HO"),
        ("D O", "D1 O1", "HO"),
        ("Na0.5 Cl0.5", "Na1 Cl1", "NaCl"),
    ],
)
def test_labels_are_read_with_the_formula(read, formula, labels, symbols):
    sites = "{} 0 0 0\n{} .5 .5 .5".format(*labels.split())
    assert (
        read(f"_chemical_formula_sum '{formula}'", sites).get_chemical_formula("reduce") == symbols
    )


@pytest.mark.parametrize(
    ("formula", "sites", "found"),
    [("Cl Na", "Na1 0 0 0\nCl1 .25 .25 .25", "Cl8Na4"), ("H2 O", "Wat1 0 0 0", "O4")],
)
def test_another_composition_than_the_formulas_is_refused(read, formula, sites, found):
    with pytest.raises(ValueError, match=f"give {found}, but its formula is '{formula}'"):
        read(f"{FCC}_chemical_formula_sum '{formula}'", sites)


@pytest.mark.parametrize(
    ("tag", "right", "wrong"), [("_cell_formula_units_Z", 4, 2), ("_cell_volume", 125, 843)]
)
def test_other_figures_that_disagree_draw_a_warning(read, tag, right, wrong):
    head = f"{FCC}_chemical_formula_sum 'Cl Na'\n{tag} "
    assert len(read(f"{head}{right}", SALT)) == 8
    with pytest.warns(
        UserWarning, match=f"implies {right} for {tag.lower()}, but it gives {wrong}"
    ):
        read(f"{head}{wrong}", SALT)


@pytest.mark.parametrize(
    ("operations", "centrings", "moments"),
    [
        ("x,y,z,+1", "x,y,z,+1\nx+1/2,y+1/2,z+1/2,-1", [2, -2]),
        # Inversion leaves an axial vector as it is, and a mirror turns what lies in its plane.
        ("x,y,z,+1\n-x,-y,-z,+1", "x,y,z,+1", [2, 2]),
        ("x,y,z,+1\n-x,-y,-z,-1", "x,y,z,+1", [2, -2]),
        ("x,y,z,+1\n-x,y,z,+1", "x,y,z,+1", [2, -2]),
        ("x,y,z,+1\nx,y,-z,+1", "x,y,z,+1", [2, 2]),
    ],
)
def test_magnetic_operations_place_atoms_and_turn_moments(read, operations, centrings, moments):
    atoms = read(magnetic("Fe1 0 0 2.0(1)", operations, centrings), "Fe1 .1 .2 .3", name="a.mcif")
    assert atoms.get_initial_magnetic_moments().tolist() == moments


def test_moments_are_along_the_cells_own_axes(read):
    cell, sites = (3, 3, 8, 90, 90, 120), "O1 0 0 0\nMn1 .2 .1 .5"
    atoms = read(magnetic("Mn1 3 3 0"), sites, cell)
    assert atoms.get_initial_magnetic_moments() == pytest.approx([0, 3])
    triangle = read(magnetic("Mn1 3 0 0", "x,y,z,+1\n-y,x-y,z,+1\n-x+y,-x,z,+1"), sites, cell)
    assert triangle.get_chemical_formula("reduce") == "OMn3"
    np.testing.assert_allclose(triangle.get_initial_magnetic_moments()[2], [-1.5, 6.75**0.5, 0])
    assert from_atoms(triangle).has_spinors


@pytest.mark.parametrize(
    ("head", "message"),
    [
        (magnetic("Fe1 0 0 2", "x,y,z,+1\n-x,-y,-z,-1"), "contradicts its magnetic symmetry"),
        (magnetic("Fe2 0 0 2"), "Fe2, which is not a site"),
        (magnetic("Fe1 0 0 2", "x,y,z"), "not of the form"),
        ("_space_group_magn.name_BNS 'P_I m -3 m'", "need the magnetic operations"),
        (loop("_space_group_symop_magn_ssg_operation.", "algebraic", "x1,x2"), "modulated"),
    ],
)
def test_a_doubtful_magnetic_structure_is_refused(read, head, message):
    with pytest.raises(ValueError, match=message):
        read(head, "Fe1 0 0 0")
