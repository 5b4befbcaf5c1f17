import ase.build
import numpy as np
import pytest

from edft_jax.systems.crystal.basis.discretisation import discretise
from edft_jax.systems.crystal.build import translate


def model_of(atoms, **keywords):
    return translate(atoms, {"cutoff": 5.0, **keywords})[0]


def test_a_u_for_a_species_that_bears_its_elements_name_is_for_that_one_alone():
    iron = ase.build.bulk("Fe", cubic=True)
    for names, expected in [(["Fe", "Fe2"], [True, False]), (["Fe1", "Fe2"], [True, True])]:
        model = model_of(iron, species=names, hubbard={"Fe": 0.1})
        assert [bool(own.hubbard) for own in model.species] == expected


def test_a_shells_number_counts_where_the_orbitals_have_no_labels():
    def orbital(shell):
        model = model_of(ase.build.bulk("Ni"), hubbard={"Ni": {"U": 0.1, "shell": shell}})
        return model.species[0].hubbard.orbital

    assert orbital("3s") < orbital("4s") == orbital("s")
    assert orbital("3d") == orbital("d")
    for absent in "4d", "4p", "2s":
        with pytest.raises(ValueError, match=f"no occupied {absent}"):
            orbital(absent)


def test_listed_kpoints_do_not_disperse_across_a_vacuum():
    sheet = ase.Atoms("H2", [[0, 0, 3], [0.75, 0, 3]], cell=[2, 3, 6], pbc=[1, 1, 0])
    points = discretise(*translate(sheet, {"cutoff": 5.0, "kpts": [[0.25, 0, 0.4]]})).kpoints
    np.testing.assert_array_equal(abs(points.points), [[0.25, 0, 0]] * 2)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"kpts": [[4, 4, 4]]}, "single brackets"),
        ({"kpts": [[0.25, 0, 0]], "kshift": (0.5, 0, 0)}, "kshift offsets a mesh"),
        ({"symmetry": "Always"}, "on, off, 'always'"),
        ({"sawtooth": {"axis": 2, "top": 15}}, "between 0 and 1"),
        ({"sawtooth": {"axis": 2, "cancels_dipole": "no"}}, "True or False"),
    ],
)
def test_a_slip_in_a_keyword_is_refused(keywords, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        discretise(*translate(ase.build.bulk("Al"), {"cutoff": 5.0, **keywords}))
