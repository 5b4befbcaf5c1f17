"""Jobs that cannot fit are refused at once, by name."""

import io
import subprocess
import sys
import zipfile
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

import edft_jax as edft
from edft_jax.cli import main
from edft_jax.solve.minimize import default_method
from edft_jax.solve.placement import memory_needed
from edft_jax.support import memory
from edft_jax.systems.crystal.basis import footprint
from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.model.structure import from_atoms
from tests.models import copies_held, copies_of_orbitals, hubbard
from tests.systems.crystal.upf_files import DEBIAN, needs_debian

GIB = 2**30
NUCLEUS = [(2, (0.5, 0.5, 0.5))]
CAPPED = """
import resource, edft_jax as edft, jax
jax.devices()
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
edft.grid_model([(2, (0.5, 0.5, 0.5))], 2, 10, 160)
"""


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Stand in for /proc/self and /sys/fs/cgroup."""

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))

    monkeypatch.setattr(memory, "PROCESS", tmp_path)
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    return write


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        (lambda: edft.grid_model(NUCLEUS, 2, 10, 4000), "4,000 points a side"),
        (lambda: edft.grid_model(NUCLEUS, 2, 10, 10**200), "points a side"),
        (lambda: edft.minimize(hubbard(), edft.LBFGS(history=10**6)), "history=1000000"),
        (lambda: edft.minimize(hubbard(), edft.QuasiNewton(history=10**6)), "history=1000000"),
        (lambda: edft.crystal(bulk("Al", cubic=True) * 30, 10), "108,000 atoms"),
        (lambda: edft.crystal(bulk("Al"), 1e300), "cutoff is 1e.300"),
        (lambda: edft.crystal(bulk("Al"), 10, temperature=1e300), "kelvin"),
        (lambda: edft.crystal(bulk("Al"), 10, kpts=(10**200,) * 3), "kpts"),
    ],
)
def test_a_job_that_no_machine_holds(job, cause):
    with pytest.raises(MemoryError, match=f"GiB.*{cause}"):
        job()


def test_the_command_calls_it_bad_input(tmp_path, capsys):
    bulk("Al").write(path := tmp_path / "a.cif")
    assert main(["run", str(path), "--cutoff", "1e40Ha"]) == 2
    assert "cutoff is 1e+40" in capsys.readouterr().err


def test_overlaps_are_found_among_many_atoms():
    atoms = bulk("Al") * 40
    atoms.positions[-1] = atoms.positions[7] + atoms.cell[0] - atoms.cell[1] + 0.1
    with pytest.raises(ValueError, match="atoms 7 and 63999 "):
        from_atoms(atoms)
    atoms.positions[:] = 0
    with pytest.raises(ValueError, match="0 bohr apart"):
        from_atoms(atoms)


def test_a_header_that_claims_a_huge_array(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**8, 10**8)}
    np.lib.format.write_array_header_1_0(header, claim)
    np.savez(path := tmp_path / "a.npz", format="edft_jax.result", version=1)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("orbitals.npy", header.getvalue())
    with pytest.raises(ValueError, match=r"damaged: orbitals.npy claims the shape"):
        edft.load(path)


@pytest.mark.parametrize(
    "files",
    [
        {
            "cgroup": "0::/slurm/job/step",
            "slurm/job/step/memory.max": "max",
            "slurm/job/memory.max": GIB,
        },
        {"cgroup": "3:cpu:/\n2:memory:/slurm/job", "memory/slurm/memory.limit_in_bytes": GIB},
        {"cgroup": "0::/not/mounted/here", "memory.max": GIB},
    ],
)
def test_the_tightest_cgroup_above_the_process_counts(machine, files):
    machine(files)
    assert memory.in_process() == GIB
    with pytest.raises(MemoryError, match=r"there is 1\.0 GiB"):
        edft.grid_model(NUCLEUS, 2, 10, 160)


def test_only_the_devices_and_hosts_in_use_count(machine):
    def devices(processes, stats):
        return [SimpleNamespace(process_index=i, memory_stats=lambda: stats) for i in processes]

    machine({"memory.max": GIB})
    assert memory.on_devices(devices([0, 0], {"bytes_limit": 7})) == 14
    assert memory.on_devices(devices([0, 0], None)) == GIB
    assert memory.on_devices(devices([0, 1, 2, 3], None), hosts=2) == 2 * GIB


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_ulimit_counts():
    process = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    assert "MemoryError: this job needs about" in process.stderr


@pytest.fixture
def estimate(monkeypatch):
    """Set up a crystal; return it with the guard's estimate in copies of X."""
    estimates = []
    monkeypatch.setattr(memory, "require", lambda needed, *_, **__: estimates.append(needed))

    def set_up(atoms, **settings):
        estimates.clear()
        problem = assemble(atoms, **settings)
        return problem, max(estimates) / np.prod(problem.shape) / problem.dtype.itemsize

    return set_up


def test_one_k_point_counts_as_complex_unless_it_is_gamma(estimate, monkeypatch):
    for name in "GRIDS", "GRIDS_PER_SPIN", "FACTOR_COPIES":  # These are real in both.
        monkeypatch.setattr(footprint, name, 0)
    settings = {"cutoff": 8.0, "kpts": (1, 1, 1), "bands": 200, "xc": "lda", "symmetry": False}
    atoms = bulk("Al", cubic=True) * 2
    gamma, shifted = (estimate(atoms, kshift=(k, 0, 0), **settings)[1] for k in (0, 0.5))
    assert shifted == pytest.approx(gamma, rel=0.02)


@pytest.mark.slow
def test_a_solve_holds_at_most_12_copies_of_the_orbitals_as_the_guards_expect(estimate):
    problem, expected = estimate(bulk("Cu"), cutoff=40.0, kpts=(14, 14, 14), temperature=0.01)
    copies, size = copies_of_orbitals(problem), np.prod(problem.shape) * problem.dtype.itemsize
    assert default_method(problem).kept_copies(problem) < copies <= 12
    assert memory_needed(problem, default_method(problem)) / size == pytest.approx(
        expected, rel=0.1
    )
    assert copies < expected < 2 * copies


@pytest.mark.slow
@needs_debian
def test_the_guard_counts_the_augmentation_charges_of_a_large_grid(estimate):
    atoms = Atoms("CuO", [[0, 0, 0], [0, 0, 1.7]], cell=[8, 8, 9], pbc=True)
    files = {symbol: DEBIAN / f"{symbol}.pbe-kjpaw.UPF" for symbol in atoms.symbols}
    settings = {"cutoff": 15.0, "density_cutoff": 150.0, "kpts": (1, 1, 1), "temperature": 0.01}
    problem, expected = estimate(atoms, pseudopotential=files, **settings)
    X = jax.ShapeDtypeStruct(problem.shape, problem.dtype)
    stress = jax.jit(lambda energy, X: energy.forces_and_stress(X, X[..., 0, :]))
    copies = copies_held(stress.lower(problem.energy, X), problem)
    assert copies < expected < 2 * copies
