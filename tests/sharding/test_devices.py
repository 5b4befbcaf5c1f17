import contextlib
import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import edft_jax as edft
from tests.models import hubbard, near
from tests.on_devices import make, observe
from tests.systems.crystal.upf_files import needs_debian

slow = pytest.mark.slow


def launch(*arguments, devices):
    return subprocess.Popen(
        [sys.executable, "-m", "tests.on_devices", *map(str, arguments)],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def answer(process):
    out, err = process.communicate(timeout=600)
    assert process.returncode == 0, err
    return json.loads(out.splitlines()[-1]), err


@contextlib.contextmanager
def two_processes(name, checkpoint, method):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    pair = [launch("one_of_two", name, checkpoint, port, r, method, devices=1) for r in (0, 1)]
    try:
        yield pair
    finally:
        for process in pair:
            process.kill()
            process.communicate()


@pytest.mark.parametrize(
    "name", ["grid", *(pytest.param(n, marks=slow) for n in ("blocks", "gamma", "kpoints"))]
)
def test_four_devices_agree_with_one_and_resume_on_three(name, tmp_path):
    found, _ = answer(launch("one_process", name, tmp_path / "state.npz", devices=4))
    assert found["converged"] == [True, False, True, True]
    assert np.ptp(found["free_energies"]) < 1e-10
    assert abs(found["resumed_from"]) < 1e-10
    assert found["observables_differ"] < 1e-7
    assert found["loops_compiled"] == 1
    when_spread, when_alone = found["holding_all"]
    assert not when_spread
    assert when_alone
    one, three, four = found["bytes"]
    assert four < three < one


@slow
def test_no_device_gathers_rows_when_the_bands_divide_evenly():
    found, _ = answer(launch("gathered_rows", "al32_rattled", devices=4))
    assert found["bands"] % 4 == 0
    assert not found["gathered"]


@slow
def test_u_a_core_a_fixed_moment_and_a_smearing_on_eight_devices():
    (many, _), (one, _) = (answer(launch("on_all", "settings", devices=n)) for n in (8, 1))
    np.testing.assert_allclose(many, one, atol=1e-7)


@slow
@needs_debian
def test_ultrasoft_and_paw_atoms_on_eight_devices():
    (many, _), (one, _) = (answer(launch("on_all", "augmented", devices=n)) for n in (8, 1))
    np.testing.assert_allclose(many, one, atol=1e-7)


@slow
@pytest.mark.verify
@pytest.mark.parametrize("name", ["spinors", "hybrid"])
def test_spinors_and_exact_exchange_on_six_devices(name):
    (many, _), (one, _) = (answer(launch("on_all", name, devices=n)) for n in (6, 1))
    np.testing.assert_allclose(many, one, atol=1e-7)


@slow
def test_a_start_that_is_put_off_serves_like_any_other():
    found, _ = answer(launch("put_off", "grid", devices=2))
    problem = make("grid")
    assert found["waits"] == [True, True]
    assert found["free_energy"] == near(problem.free_energy(problem.orbitals, np.full(10, 0.5)))
    assert found["slopes"] == near([-found["entropy"]] * 2, rel=1e-6)


@slow
def test_a_molecule_and_a_random_key_can_be_spread():
    differences, _ = answer(launch("odd_sizes", devices=2))
    assert differences == near([0, 0], abs=1e-9)


@slow
@pytest.mark.parametrize("name", ["grid", "kpoints"])
def test_two_processes_agree_with_one_and_the_first_alone_speaks(name, tmp_path):
    path = tmp_path / "state.npz"
    with two_processes(name, path, "default") as pair:
        (first, shown), (second, unshown) = map(answer, pair)
    problem = make(name)
    alone = edft.minimize(problem, tolerance=1e-8)
    assert first["observed"] == near(observe(problem, alone), abs=1e-7)
    assert first == second
    assert first["hosts"] == 1
    assert first["free_energy"] == near(alone.free_energy, abs=1e-10)
    assert edft.load(path).orbitals.shape == alone.orbitals.shape == tuple(first["shape"])
    assert "free energy" in shown
    assert "free energy" not in unshown
    assert sorted(file.name for file in tmp_path.iterdir()) == ["state.npz", "state.npz.0"]


@slow
def test_a_killed_peer_ends_the_run_and_leaves_the_checkpoint_whole(tmp_path):
    path = tmp_path / "state.npz"
    with two_processes("grid", path, "slowly") as (first, second):
        while not path.exists() and first.poll() is None:
            time.sleep(0.05)
        second.kill()
        _, err = first.communicate(timeout=120)
    assert first.returncode != 0
    assert "error" in err.lower()
    problem = make("grid")
    resumed = edft.minimize(problem, checkpoint=path)
    assert resumed.free_energy == near(edft.minimize(problem).free_energy, abs=1e-10)


@pytest.mark.parametrize("devices", [0, 1000, [], "cpu", [0], 1.5])
def test_bad_devices_are_refused(devices):
    with pytest.raises(ValueError, match="devices"):
        edft.minimize(hubbard(), devices=devices)
