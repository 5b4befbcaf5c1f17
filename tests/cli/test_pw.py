import io
import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from ase.calculators.calculator import Calculator
from ase.optimize import BFGS
from ase.stress import full_3x3_to_voigt_6_stress

import edft_jax as edft
from benchmarks.pw_inputs import differences, level_difference, with_keyword
from edft_jax.ase.cell_filter import CellFilter
from edft_jax.cli import main
from edft_jax.files.pw.syntax import parse
from edft_jax.pw.job import read_job
from edft_jax.pw.keywords import unneeded_keywords
from edft_jax.pw.occupations import metal_bands
from edft_jax.support.pytree import replace
from edft_jax.support.units import EV, GIGAPASCAL
from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.model.species import named_shell
from edft_jax.systems.crystal.pseudopotentials.library import from_upf
from tests.models import near
from tests.systems.crystal.cases import FOLDER
from tests.systems.crystal.upf_files import (
    DEBIAN,
    needs_debian,
    upf_text,
    with_noisy_tail,
    write_folder,
)

SILICON = """&control
  outdir = 'out'
/
&system
  ibrav = 2, celldm(1) = 10.2, nat = 2, ntyp = 1, ecutwfc = 12
/
&electrons
  mixing_beta = 0.3
/
&cell
/
ATOMIC_SPECIES
Si 28 Si.upf
ATOMIC_POSITIONS alat
Si 0 0 0
Si 0.25 0.25 0.25
"""
# From pw.x 7.5, in Ry and eV.
SILICON_ENERGY, COLD_ENERGY, RELATIVISTIC_ENERGY = -14.51331891, -15.78137784, -14.43910577
SILICON_LEVELS = [-4.9770, 7.2756, 7.2756, 7.2756, 9.4109, 9.4109, 9.4109, 10.9381]
TITANIUM = """&system
  ibrav = 1, A = 3.2, nat = 2, ntyp = 2, ecutwfc = 10, ecutrho = 60, tot_charge = 1
  nspin = 2, starting_magnetization(2) = -0.5, occupations = 'smearing', smearing = 'mv'
  degauss = 0.04
/
ATOMIC_SPECIES
Ti1 48 Ti.upf
Ti2 48 Ti.upf
ATOMIC_POSITIONS crystal
Ti2 0 0 0
Ti1 0.5 0.5 0.5
"""
VC_RELAX = SILICON.replace("outdir", "calculation = 'vc-relax', outdir")
SHIFTED = "K_POINTS automatic\n2 2 2 1 1 1\n"
GIVEN = SILICON.replace("ibrav", "nbnd = 5, occupations = 'from_input', ibrav") + "OCCUPATIONS\n"


@pytest.fixture(scope="module")
def pseudo_dir(tmp_path_factory):
    folder = write_folder(tmp_path_factory.mktemp("pseudo"), ["Si"])
    return write_folder(folder, ["Ti"], table="gth-pade-q4")


@pytest.fixture(autouse=True)
def in_a_new_folder(pseudo_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("ESPRESSO_PSEUDO", str(pseudo_dir))
    monkeypatch.chdir(tmp_path)


class Elastic(Calculator):
    """A cell that would relax to a general strain of the given one."""

    implemented_properties = "energy", "free_energy", "forces", "stress"

    def __init__(self, cell):
        super().__init__()
        self.inverse = np.linalg.inv(cell @ [[1.03, 0.01, 0.02], [0.01, 0.98, 0], [0.02, 0, 1.04]])

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        F = self.inverse @ atoms.cell.array
        strain = F @ F.T - np.eye(3)
        stress = full_3x3_to_voigt_6_stress(40 * F.T @ strain @ F / atoms.get_volume())
        self.results = dict.fromkeys(("energy", "free_energy"), 10 * np.sum(strain**2))
        self.results |= {"forces": 0 * atoms.positions, "stress": stress}


def edited(text, **groups):
    for group, keywords in groups.items():
        for name, value in keywords.items():
            text = with_keyword(text, group, name, value)
    return text


def translate(text):
    """Whatever an input asks for, Python can: the keywords are plain data."""
    job = read_job(text)
    return job.atoms, json.loads(json.dumps(job.keywords))


def set_up(text):
    atoms, keywords = translate(text)
    return assemble(atoms, **keywords)


def total_energy(out):
    (line,) = (line for line in out.splitlines() if line.startswith("!"))
    return float(line.split()[-2])


def run(text, capsys, *options):
    Path("pw.in").write_text(text)
    return main(["pw", "-in", "pw.in", *options]), *capsys.readouterr()


@pytest.mark.parametrize(
    "card",
    [
        SHIFTED,
        "End final coordinates\nK_POINTS = tpiba\n2\n0.25 0.25 0.25 1\n0.25 0.25 0.75 3\nEOF\n",
        "K_POINTS {crystal}\n3\n0 0.25 0 0.25\n0.25 0.5 0 0.75\n0 0 0 0\n",
        "K_POINTS {automatic} mesh\n3*2 3*1\n&input prefix='a' /\n",
    ],
    ids=["automatic", "tpiba", "crystal", "repeats"],
)
def test_each_point_stands_for_its_star_as_in_pw_x(card):
    """A shifted mesh lacks the symmetry of this lattice. pw.x prints these two points."""
    energy = set_up(SILICON + card).energy
    k = energy.basis.kpoints @ np.linalg.inv(energy.cell).T * 10.2 * 4
    lengths = np.sum(k**2, 1)
    assert lengths[np.argsort(energy.basis.shares)] == near([3, 11])
    assert np.sort(energy.basis.shares) == near([0.25, 0.75])


def test_nosym_takes_the_points_as_they_are():
    problem = set_up(edited(SILICON, system={"nosym": ".true."}) + SHIFTED)
    assert problem.weights == near([0.5] * 4)
    assert problem.energy.symmetry is None


@pytest.mark.filterwarnings("ignore:an atom lies where")
def test_a_field_implies_nosym_for_the_points_and_the_grid():
    _, keywords = translate(edited(SILICON, control={"tefield": ".true."}) + SHIFTED)
    assert (keywords["kpts"], keywords["fft_grid"]) == ([2, 2, 2], [15, 15, 15])


def test_one_point_symmetrises_the_density_unless_it_is_called_gamma():
    assert set_up(SILICON + "K_POINTS gamma").energy.symmetry is None
    problem = set_up(SILICON + "K_POINTS automatic\n1 1 1 0 0 0")
    assert len(problem.energy.symmetry.rotations) == 48


def test_defaults_that_are_written_out_are_listed_as_unneeded():
    given = {"nr1b": 1, "lforcet": ".false.", "hubbard_u_back(1)": 0}
    assert set(unneeded_keywords(parse(edited(SILICON, system=given)))) > given.keys()


def test_oncvpsps_noisy_tail_is_cut_and_the_report_says_so(capsys):
    Path("Si.upf").write_text(with_noisy_tail(upf_text("Si"), 1e-4).replace("From", "ONCVPSP"))
    _, out, _ = run(edited(SILICON, control={"pseudo_dir": "'.'"}), capsys, "--no-forces")
    assert "unlike pw.x, this leaves out the noise past 6 bohr in the local potential of Si" in out
    assert total_energy(out) == near(SILICON_ENERGY, abs=2e-5)


@pytest.mark.parametrize(
    ("keywords", "grid"),
    [({}, 16), ({"force_symmorphic": ".true."}, 15), ({"nr1": 20, "nr2": 20, "nr3": 20}, 20)],
)
@pytest.mark.filterwarnings("error")
def test_the_grid_is_that_of_pw_x(keywords, grid):
    assert set_up(edited(SILICON, system=keywords)).energy.basis.grid == (grid,) * 3


@pytest.mark.parametrize(
    "text",
    [
        TITANIUM.replace("degauss", "lda_plus_u = .true., Hubbard_U(2) = 3, degauss"),
        TITANIUM + "HUBBARD (atomic)\nU Ti2-3d 3\nJ0 Ti2-3d 0.0\n",
        TITANIUM + "HUBBARD (atomic)\nV Ti2-3d Ti2-3d 1 1 3\nV Ti2-3d Ti1-3d 1 2 0\n",
    ],
    ids=["namelist", "card", "on-site V"],
)
def test_units_defaults_and_u_on_one_label(text, pseudo_dir):
    Path("Ti.upf").write_text(
        (pseudo_dir / "Ti.upf").read_text().replace('l="2"', 'label="3D" l="2"')
    )
    text = f"&control pseudo_dir = '.' /\n{text}"
    atoms, keywords = translate(text)
    assert atoms.get_initial_magnetic_moments() == near([-2, 0])
    expected = {"cutoff": 5, "density_cutoff": 30, "temperature": 0.02}
    assert keywords["smearing"] == "cold"
    assert keywords.items() >= (expected | {"bands": 8, "xc": "lda", "charge": 1}).items()
    energy = set_up(text).energy
    assert [own.atoms.tolist() for own in energy.part("occupation matrices").shells] == [[0]]
    assert near([3 * EV]) == [own["U"] for own in energy.part("hubbard").couplings]


def with_starting_ns(index, value=1):
    given = f"lda_plus_u = .true., Hubbard_U(2) = 15, starting_ns_eigenvalue({index}) = {value}"
    return TITANIUM.replace("degauss", f"{given}, degauss")


def test_starting_ns_eigenvalue_fills_that_spin_of_that_atom():
    def d_electrons(value):
        problem = set_up(with_starting_ns("1:5,2,2", f"5*{value}"))
        found = jax.jit(problem.energy.tabulated().expectations)(
            problem.orbitals, problem.occupations
        )
        (n,) = found["occupation matrices"]
        return np.trace(n[1, 0])

    assert d_electrons(1) > 1.5 * d_electrons(0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (edited(SILICON, system={"vdw_corr": "'xdm'"}), "vdw_corr = 'xdm' is not offered"),
        (
            edited(SILICON, system={"ecutwcf": 30}),
            "ecutwcf = 30 in &system (did you mean ecutwfc?)",
        ),
        (edited(SILICON, system={"tot_magnetisation": 0}), "tot_magnetisation = 0"),
        (
            edited(SILICON, control={"tot_magnetization": 0}),
            "= 0 in &control (it belongs in &system)",
        ),
        ("&ions ion_positions = 'from_file' /\n" + VC_RELAX, "ion_positions = 'from_file'"),
        (edited(SILICON, control={"nstep": 0}), "dry run"),
        (edited(VC_RELAX, cell={"cell_dynamics": "'none'"}), "cell_dynamics = 'none'"),
        (edited(VC_RELAX, system={"assume_isolated": "'mp'"}), "a molecule's assume_isolated"),
        (edited(SILICON, system={"lforcet": ".true."}), "lforcet"),
        (edited(SILICON, system={"input_dft": "'m06l'"}), "input_dft = 'm06l'"),
        (edited(SILICON, system={"input_dft": "'optb86b'"}), "input_dft = 'optb86b'"),
        (TITANIUM.replace("'smearing'", "'tetrahedra'"), "need K_POINTS automatic"),
        (edited(SILICON, system={"occupations": "'smearing'"}), "lacks degauss"),
        (edited(SILICON, system={"tot_charge": 1}), "cannot hold 7 electrons"),
        (edited(SILICON, system={"nspin": 2}), "nspin = 2 needs"),
        (edited(SILICON, system={"tot_magnetization": 2}), "needs nspin = 2"),
        (edited(SILICON, system={"ecutrho": 2}), "ecutrho"),
        (edited(SILICON, system={"ecutwfc": "1e12"}), "memory"),
        (edited(SILICON, control={"tefield": ".true."}, system={"edir": 4}), "tefield"),
        (edited(SILICON, system={"assume_isolated": "'2D'"}), "the third along z"),
        (edited(SILICON, control={"calculation": "'md'"}), "calculation = 'md'"),
        (edited(SILICON, control={"pseudo_dir": "'nowhere'"}), "no file nowhere/Si.upf"),
        (edited(SILICON, electrons={"tqr": ".true."}), "tqr"),
        (edited(VC_RELAX, cell={"cell_dofree": "'w'"}), "cell_dofree = 'w' is unknown"),
        (edited(VC_RELAX, cell={"cell_dofree": "'ibrav+z'"}), "no freedom"),
        (edited(SILICON, system={"assume_isolated": "'mt'"}), "no vacuum"),
        (TITANIUM + "HUBBARD atomic\nU Ti1-3d 2\nU Ti1-4s 1\n", "second Hubbard shell"),
        (TITANIUM + "HUBBARD atomic\nU Ti1-3d 2\nU Ti1-3d 1\n", "a second U"),
        (SILICON + "ATOMIC_FORCES\n0 0 1\nSi 0 0 0\n", "do not sum to zero"),
        (edited(SILICON, system={"lgcscf": ".true."}), "lgcscf needs assume_isolated"),
        (SILICON + "OCCUPATIONS\n2 2 2 2\n", "need occupations = 'from_input'"),
        (GIVEN + "2 2 2 1 0\n", "sum to 7"),
        (GIVEN + "2 2 2 0 2\n", "excited state"),
        (GIVEN + "2 2 2 2\n", "has 4 numbers"),
        (SILICON + "K_POINTS\n2\n0 0 0 1\n", "promises 2 lines"),
        (SILICON + "K_POINTS automatic\n4 4 4\n", "three shifts"),
        (SILICON + "K_POINTS automatic\n9999 9999 9999 0 0 0\n", "memory"),
        (
            TITANIUM + "HUBBARD atomic\nV Ti1-3d Ti2-3d 1 2 0.5\n",
            "does not fit those atoms' species",
        ),
        (TITANIUM + "HUBBARD atomic\nU Ti1-4f 2\n", "no occupied 4f"),
        (TITANIUM + "HUBBARD pseudo\nU Ti1-3d 2\n", "'pseudo'"),
        (with_starting_ns("6,1,2"), "5 orbitals and 2 spin"),
        (with_starting_ns("1,2"), "three indices"),
        ("Si 0 0 0", "not a pw.x input"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_what_is_not_offered_is_refused_by_name(text, cause, capsys):
    code, out, err = run(text, capsys)
    assert (code, out) == (2, "")
    assert cause in err


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"system": {"input_dft": "'sogga'"}}, "error in SOGGA"),
        ({"control": {"restart_mode": "'restart'"}}, "structure from outdir"),
        ({"system": {"ecutrho": 20}}, "ecutrho is raised"),
    ],
)
def test_a_warning_says_where_pw_x_differs(groups, message):
    with pytest.warns(UserWarning, match=message):
        translate(edited(SILICON, **groups))


def test_u_takes_the_outer_of_two_shells_and_needs_no_labels():
    def shell(text, name):
        potential = from_upf(text.encode())
        index = named_shell("Ti", "Ti", potential, name)
        momenta = [orbital.momentum for orbital in potential.atom().orbitals]
        return momenta[index], momenta[:index].count(momenta[index])

    text = upf_text("Ti", table="gth-pade-q12")
    assert (shell(text, "s"), shell(text, "1s")) == ((0, 1), (0, 0))
    unlabelled = re.sub(r'label="\w+"', "", text)
    assert [shell(unlabelled, name) for name in ("3d", "3s", "4s")] == [(2, 0), (0, 0), (0, 1)]
    with pytest.raises(ValueError, match="no occupied 5s"):
        shell(unlabelled, "5s")


def test_hubbard_occ_fills_the_shell_of_the_start():
    def electrons(**system):
        text = edited(TITANIUM, system=system | {"lda_plus_u": ".true.", "Hubbard_U(1)": 3})
        return 5 * set_up(text).energy.part("occupation matrices").shells[0].free.sum()

    assert [electrons(), electrons(**{"Hubbard_occ(1,1)": 3.5})] == near([2, 3.5])


def test_nspin_is_obeyed_and_two_spins_with_no_moments_leave_them_to_the_solve():
    def is_screened(**system):
        system |= {"occupations": "'smearing'", "degauss": 0.1}
        return set_up(edited(SILICON, system=system)).energy.layout.stoner is not None

    assert [is_screened(), is_screened(nspin=1), is_screened(nspin=2)] == [False, False, True]
    assert not is_screened(nspin=2, starting_magnetization=0)


def test_nbnd_gives_the_gap_and_conv_thr_tightens_the_solve(capsys):
    control = {"symmetry_with_labels": ".true.", "use_spinflip": ".true.", "max_seconds": 1e5}
    text = edited(SILICON, control=control, system={"nbnd": 8, "nextffield": 0})
    electrons = {"conv_thr": 1e-15, "diago_full_acc": ".true."}
    _, out, _ = run(edited(text, electrons=electrons), capsys, "--no-forces", "--json")
    record = json.loads(out)
    assert record["residual"] < 1e-8
    assert not {"conv_thr", "diago_full_acc", "max_seconds"} & set(record["unneeded"])
    assert record["occupations"][0] == near([1] * 4 + [0] * 4)
    assert np.array(record["levels"][0]) / EV == near(SILICON_LEVELS, abs=1e-3)
    edges = re.search(r"lowest unoccupied level \(ev\):(.*)", run(text, capsys, "--no-forces")[1])
    assert list(map(float, edges[1].split())) == near(SILICON_LEVELS[3:5], abs=1e-3)


def test_max_seconds_stops_the_solve_and_says_so(capsys):
    text = edited(SILICON, control={"max_seconds": 0})
    code, out, err = run(text, capsys, "--no-forces", "--checkpoint", "state")
    assert (code, "\n!" in out) == (1, False)
    assert "max_seconds was reached" in err
    assert run(SILICON, capsys, "--no-forces", "--checkpoint", "state")[0] == 0


@pytest.mark.parametrize(
    ("lattice", "freedom", "changes"),
    [
        (
            "ibrav = 4, celldm(3) = 1.6",
            "ibrav",
            lambda old, new: new.angles() == near(old.angles()),
        ),
        ("ibrav = 4, celldm(3) = 1.6", "ibrav+2Dxy", lambda old, new: new[2] == near(old[2])),
        ("ibrav = 2", "fixa", lambda old, new: new[0] == near(old[0])),
        ("ibrav = 2", "c", lambda old, new: new[2, 2] == near(old[2, 2])),
        ("ibrav = 2", "epitaxial_ab", lambda old, new: new[:2] == near(old[:2])),
        ("ibrav = 2", "shape", lambda old, new: new.volume == near(old.volume)),
        ("ibrav = 2", "volume", lambda old, new: new.angles() == near(old.angles())),
        ("ibrav = 1", "2Dshape", lambda old, new: new.area(2) == near(old.area(2))),
        ("ibrav = 1", "y", lambda old, new: new[::2] == near(old[::2])),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_cell_dofree_relaxes_what_it_frees_and_keeps_the_rest(lattice, freedom, changes):
    atoms, _ = translate(VC_RELAX.replace("ibrav = 2", lattice))
    old, atoms.calc = atoms.cell.copy(), Elastic(atoms.cell.array)
    moving = CellFilter(atoms, freedom, ibrav=int(lattice[8]))
    assert BFGS(moving, logfile=None).run(fmax=1e-4, steps=100)
    assert changes(old, atoms.cell)
    assert abs(atoms.cell - old).max() > 0.01


def test_makov_payne_takes_a_cubic_cell_however_it_is_typed():
    def typed(c):
        text = SILICON.replace("ibrav = 2", "ibrav = 0, assume_isolated = 'mp'")
        return f"{text}CELL_PARAMETERS alat\n1 0 0\n0 1 0\n0 0 {c}\n"

    assert translate(typed(1))[0].pbc.all()
    with pytest.raises(ValueError, match="needs a cubic lattice"):
        translate(typed(1.1))


@pytest.mark.slow
@needs_debian
def test_a_fully_relativistic_file_is_averaged_as_in_pw_x(capsys, monkeypatch):
    monkeypatch.setenv("ESPRESSO_PSEUDO", str(DEBIAN))
    _, out, _ = run(SILICON.replace("Si.upf", "Si.rel-pbe-rrkj.UPF"), capsys, "--no-forces")
    assert total_energy(out) == near(RELATIVISTIC_ENERGY, abs=5e-5)


@pytest.mark.slow
def test_given_occupations_stay_but_for_their_rounding(capsys):
    text = edited(GIVEN, system={"tot_charge": 2}) + "2 1.333 1.333 1.334 0\n"
    code, out, _ = run(text, capsys, "--json", "--no-forces", "--path", "GX", "--points", "2")
    record = json.loads(out)
    assert code == 0
    assert record["occupations"][0] == near([1, 2 / 3, 2 / 3, 2 / 3, 0])
    assert len(record["band_structure"]["levels"][0]) == 5


@pytest.mark.slow
def test_a_magnetic_compound_starts_with_its_fixed_occupations():
    text = TITANIUM.replace("Ti2 48 Ti.upf", "Ti2 28 Si.upf").replace("Ti2", "Si")
    system = {"occupations": "'fixed'", "degauss": 0, "tot_magnetization": 1}
    problem = set_up(edited(text, system=system))
    assert problem.occupations[:, 0].tolist() == [[1, 1, 1, 1], [1, 1, 1, 0]]


@pytest.mark.slow
def test_an_insulator_has_its_zero_at_the_valence_top_and_no_states_there(capsys):
    options = "--no-forces", "--dos", "2", "2", "2", "--path", "LG", "--points", "2"
    _, out, _ = run(SILICON + SHIFTED, capsys, *options, "--plot", "bands.png")
    (gamma,) = (line.split() for line in out.splitlines() if line.startswith("  G "))
    assert float(gamma[4]) == near(0, abs=1e-3)  # The solve's mesh lacks Γ.
    assert "states at the Fermi level, per eV: 0.000\n" in out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::edft_jax.TooFewOrbitalsWarning")
@pytest.mark.parametrize("nbnd", [5, 11], ids=["too few", "enough"])
def test_extra_bands_leave_the_answer_for_nbnd_and_resume(nbnd, capsys):
    text = edited(TITANIUM, system={"nspin": 1, "nbnd": nbnd, "degauss": 0.01})
    plain = edft.minimize(set_up(text))
    for _ in range(2):
        code, out, _ = run(text, capsys, "--json", "--no-forces", "--checkpoint", "state")
        record = json.loads(out)
        assert (code, record["bands"], len(record["levels"][0])) == (0, nbnd, nbnd)
        assert record["free_energy"] == near(plain.free_energy, abs=1e-8)
    assert record["evaluations"] <= 3
    assert (edft.load("state").levels.shape[-1] > nbnd) == (nbnd == 11)


@pytest.mark.slow
def test_with_no_nbnd_the_bands_past_pw_xs_default_keep_their_charge(capsys):
    text = edited(TITANIUM, system={"nspin": 1, "degauss": 0.3})
    code, out, _ = run(text, capsys, "--json", "--no-forces")
    record, ample = json.loads(out), edft.minimize(set_up(edited(text, system={"nbnd": 36})))
    assert code == 0
    assert record["free_energy"] == near(ample.free_energy, abs=1e-7)
    assert record["bands"] == len(record["levels"][0]) > metal_bands(4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::edft_jax.ConvergenceWarning")
def test_a_checkpoint_with_fewer_bands_is_given_nbnd(capsys):
    text = SILICON.replace(
        "ibrav = 2, celldm(1) = 10.2", "ibrav = 6, celldm(1) = 6, celldm(3) = 25"
    )
    text = edited(text, system={"occupations": "'smearing'", "degauss": 0.001, "ecutwfc": 2})
    edft.minimize(set_up(edited(text, system={"nbnd": 8})), max_steps=0, checkpoint="state")
    options = "--checkpoint", "state", "--no-forces", "--max-steps", "0"
    assert run(edited(text, system={"nbnd": 9}), capsys, *options)[0] == 1
    assert edft.load("state").levels.shape[-1] == 9


@pytest.mark.slow
def test_cold_smearing_puts_the_fermi_level_in_the_gap():
    system = {"occupations": "'smearing'", "smearing": "'cold'", "degauss": 0.02, "nbnd": 8}
    result = edft.minimize(set_up(edited(SILICON, system=system) + SHIFTED))
    assert 2 * result.free_energy == near(COLD_ENERGY, abs=2e-6)


def test_standard_input_gives_pw_x_energy_and_writes_nothing(capsys, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(SILICON.encode("utf-16"))))
    assert main(["pw", "-npool", "4", "--no-forces", "-nd", "1", "-pd", ".true."]) == 0
    out, err = capsys.readouterr()
    assert total_energy(out) == near(SILICON_ENERGY, abs=2e-5)
    assert "unlike pw.x" not in out
    assert "unneeded here: outdir, mixing_beta, -npool, -nd, -pd" in err
    assert not list(Path().iterdir())
    surplus = "Si 0.5 0 0\nK_POINTS\n1\n0 0 0 1\n0 0 0.5 1\n"
    code, out, err = run(SILICON + surplus, capsys, "--no-forces", "--max-steps", "1")
    assert code == 1
    assert "\n!" not in out
    for line in "ATOMIC_POSITIONS Si 0.5 0 0", "K_POINTS 0 0 0.5 1":
        assert line in out
        assert line in err


@pytest.mark.slow
@pytest.mark.verify
@needs_debian
def test_ultrasoft_paw_and_norm_conserving_atoms_with_u_agree_with_pw_x(capsys, monkeypatch):
    monkeypatch.setenv("ESPRESSO_PSEUDO", str(DEBIAN))
    code, out, _ = run(
        (FOLDER / "mixed.in").read_text(), capsys, "--json", "--path", "GA", "--points", "4"
    )
    ours, theirs = json.loads(out), json.loads((FOLDER / "mixed.json").read_text())
    assert code == 0
    np.testing.assert_array_less(np.abs(differences(ours, theirs)), [5e-5, 1e-4, 1e-5, 1e-6])
    assert level_difference(ours["band_structure"]["levels"], theirs["levels"]) < 1
    nickel, first, second, _ = ours["magnetic_moments"]
    assert (sum(ours["magnetic_moments"]), first) == (near(1.5), near(second))
    assert nickel > 1


def test_an_interrupted_relaxation_prints_cards_that_fit_its_input(capsys, monkeypatch):
    def interrupted(problem, **keywords):
        return replace(edft.minimize(problem, max_steps=0), status=edft.Status.INTERRUPTED)

    monkeypatch.setattr("edft_jax.ase.calculator.minimize", interrupted)
    head = edited(SILICON, control={"calculation": "'relax'"}).partition("ATOMIC_POSITIONS")[0]
    text = head + "ATOMIC_POSITIONS crystal\nSi 0 0 0\nSi -0.25 0.75 -0.25\n"
    code, out, _ = run(text, capsys, "--no-forces", "--json")
    assert code == 130
    cards = json.loads(out)["cards"]
    assert cards.startswith("ATOMIC_POSITIONS (crystal)")
    assert set_up(head + cards).energy.positions == near(set_up(text).energy.positions)


@pytest.mark.slow
def test_a_cell_relaxes_under_pressure_about_a_fixed_atom_and_resumes(capsys):
    text = SILICON.replace("Si 0 0 0", "Si 0 0 0 0 0 0").replace("0.25 0.25 0.25", "0.26 0.25 0.25")
    control = {"calculation": "'vc-relax'", "etot_conv_thr": 1, "nstep": 2}
    grid = dict.fromkeys(("nr1", "nr2", "nr3"), 20)
    cell = {"press": 350, "cell_dofree": "'ibrav'", "press_conv_thr": 2}
    text = edited(text, control=control, system=grid, cell=cell)
    code, out, err = run(text, capsys, "--checkpoint", "state")
    assert code == 1
    assert "nstep = 2" in err
    assert "Begin last coordinates" in out
    stopped = err.split("step   2")[1].split()[1]

    code, out, err = run(
        edited(text, control={"nstep": 50}), capsys, "--checkpoint", "state", "--json"
    )
    record = json.loads(out)
    assert code == 0
    assert float(err.split("step   0")[1].split()[1]) == near(float(stopped), abs=1e-6)
    assert -np.mean(record["stress"][:3]) / GIGAPASCAL == near(35, abs=0.2)
    scaled = record["positions"] @ np.linalg.inv(record["cell"])
    np.testing.assert_allclose(scaled, [[0, 0, 0], [-0.25, 0.75, -0.25]], atol=2e-3)
    assert record["cards"].splitlines()[-2].endswith("0.0000000000 0 0 0")
    changes = {"0.26": "0.27", "vc-relax": "relax", "'ibrav'": "'shape'", "0 0 0 0 0 0": "0 0 0"}
    for change in changes.items():
        refusal = run(text.replace(*change), capsys, "--checkpoint", "state")[2]
        assert "no checkpoint of this" in refusal


def test_a_sheet_relaxes_only_in_its_plane(capsys):
    text = VC_RELAX.replace("ibrav = 2,", "ibrav = 6, celldm(3) = 3,")
    code, _, err = run(edited(text, system={"assume_isolated": "'2D'"}), capsys)
    assert code == 2
    assert "use '2Dxy'" in err
