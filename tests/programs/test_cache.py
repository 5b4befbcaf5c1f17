import logging
import os
import shutil
import stat
import subprocess
import sys

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

import edft_jax as edft
from edft_jax.programs import cache, identity
from edft_jax.programs.closures import hoist
from edft_jax.programs.program import OFTEN, program
from edft_jax.systems.grid.energy import external_potential
from tests.models import near

SOLVE = """
import jax, logging, os
before = dict(jax.config.values), dict(os.environ)
import edft_jax as edft
logging.basicConfig(level="ERROR", format="%(message)s")
logging.getLogger("edft_jax").setLevel("INFO")
traced = []
edft.programs.executable._link_lapack()  # The one thing that loading does trace.
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: traced.append(event))
result = edft.minimize(edft.grid_model([(2.0, 0.4)], 1, 3, 20, 0.5))
changed = [name for name, value in before[0].items() if jax.config.values[name] != value]
assert sorted(changed) == ["jax_enable_x64", "jax_num_cpu_devices"], changed
assert os.environ.items() ^ before[1].items() <= {("PJRT_NPROC", os.environ.get("OMP_NUM_THREADS"))}
print(repr(float(result.free_energy)), len(traced))
"""


@program()
def call(function, x):
    return function(x)


@pytest.fixture
def folder(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("EDFT_JAX_CACHE", str(tmp_path))
    caplog.set_level(logging.INFO, "edft_jax")
    return tmp_path / "programs"


@pytest.fixture
def anew(folder, caplog):
    """Run a small program as a new process would, and tell whether it was compiled or loaded."""

    def run(points=5):
        external_potential._entry.cache_clear()
        caplog.clear()
        potential, _ = external_potential(np.ones(1), np.zeros((1, 1)), (points,), 0.0)
        assert potential == near(-1 / (np.arange(1, points + 1) / (points + 1) + 0.05))
        assert jax.typeof(potential) == jax.typeof(np.ones(points))
        return caplog.messages[-1].split()[0]

    return run


def launch(cwd, **settings):
    command, pipe = [sys.executable, "-c", SOLVE], subprocess.PIPE
    environment = {k: v for k, v in os.environ.items() if not k.startswith("TF_")} | settings
    return subprocess.Popen(command, cwd=cwd, env=environment, stdout=pipe, stderr=pipe, text=True)


def outcome(process):
    """Return the free energy as printed, whether anything was traced, and the log's verbs."""
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    return out.split()[0], out.split()[1] != "0", {line.split()[0] for line in err.splitlines()}


def test_processes_fill_a_cache_together_and_the_next_loads_it_quietly(folder, tmp_path):
    first = {outcome(process)[0] for process in [launch(tmp_path) for _ in range(3)]}
    energy, traced, verbs = outcome(launch(tmp_path))
    assert (first, traced, verbs) == ({energy}, False, {"loaded"})
    assert not list(folder.glob(".*"))


@pytest.mark.slow
def test_a_change_of_source_is_never_served_from_the_cache(folder, tmp_path):
    shutil.copytree(identity.PACKAGE, tmp_path / "edft_jax")
    before = outcome(launch(tmp_path))
    source = tmp_path / "edft_jax" / "systems" / "grid" / "energy.py"
    source.write_text(source.read_text("utf-8").replace("ALPHA = 0.05", "ALPHA = 0.060"), "utf-8")
    after = outcome(launch(tmp_path))
    assert after[2] == {"compiling"}
    assert float(after[0]) > float(before[0]) + 0.1


@pytest.mark.slow
def test_a_program_that_jaxs_own_cache_loaded_is_not_stored(folder, tmp_path):
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    energy = outcome(launch(tmp_path, **theirs))[0]
    shutil.rmtree(folder)
    assert [outcome(launch(tmp_path, **theirs))[0] for _ in range(2)] == [energy] * 2


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (jax, "__version__", "99.0"),
        (jaxlib, "__version__", "0.10.99"),
        (identity, "processor", lambda: "another processor"),
        (identity, "source_digest", lambda: "edited since it was imported"),
    ],
)
def test_another_environment_compiles_anew(anew, monkeypatch, owner, name, value):
    assert [anew(), anew()] == ["compiling", "loaded"]
    monkeypatch.setattr(owner, name, value)
    monkeypatch.setattr(identity, "_stamps", list)  # Any edit changes them.
    assert anew() == "compiling"


def test_the_processor_is_known_by_its_instruction_sets():
    if not os.path.exists("/proc/cpuinfo"):
        pytest.skip("only Linux lists them")
    assert "flags" in identity.processor() or "Features" in identity.processor()


def test_jaxs_settings_are_part_of_a_programs_name(anew):
    anew()
    with jax.numpy_rank_promotion("warn"), pytest.warns(UserWarning, match="rank promotion"):
        assert anew() == "compiling"


def test_a_users_function_is_known_by_what_it_computes(folder, caplog):
    x, table = np.ones(3000), np.ones(3000)

    def run():
        call._entry.cache_clear()
        # A large constant of an inner jit is in the program itself.
        inner = jax.jit(lambda x: jnp.sum(x * table.copy()))
        return float(call(hoist(inner, x), x)), caplog.messages[-1].split()[0]

    assert [run(), run()] == [(3000, "compiling"), (3000, "loaded")]
    table[1500] = 2
    assert run()[0] == 3001


def test_a_changed_energy_of_the_same_name_is_not_served_from_the_cache(folder):
    for power, expected in (1, 2.0), (2, 4.0):
        namespace = {"levels": np.array([2.0, 3.0, 5.0])}
        exec(f"def energy(X, f): return (levels @ X**2) ** {power} @ f", namespace)
        result = edft.minimize(edft.Problem(namespace["energy"], np.ones((3, 1)), 1))
        assert result.free_energy == near(expected)


def test_functions_that_read_different_arguments_are_told_apart(folder):
    x, a, b = np.ones(3), jnp.array(2.0), jnp.array(5.0)

    def reading(which):
        return hoist(lambda x: [a * x, b * x][which].sum(), x)

    assert [call(reading(0), x), call(reading(1), x)] == [6, 15]


def test_programs_that_differ_in_an_unused_argument_are_told_apart(folder):
    problem = edft.Problem(lambda X, f: jnp.arange(1.0, 4) @ X**2 @ f, np.ones((3, 1)), 1)
    for history in 8, 2:
        assert edft.minimize(problem, edft.LBFGS(history=history)).free_energy == near(1)


def test_a_stop_gradient_makes_another_function():
    a = jnp.ones(3)
    assert (
        hoist(lambda x: a @ x, a).program
        != hoist(lambda x: jax.lax.stop_gradient(a) @ x, a).program
    )


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[::-1]])
def test_a_damaged_entry_is_replaced(anew, folder, damage):
    anew()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [anew(), anew()] == ["compiling", "loaded"]


def test_the_cache_is_private(anew, folder, monkeypatch):
    anew()
    (entry,) = folder.iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, entry)] == [0o700, 0o600]
    entry.chmod(0o666)
    assert [anew(), anew()] == ["compiling", "loaded"]
    monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    assert [anew(), anew(6), anew(6)] == ["compiling"] * 3
    assert list(folder.iterdir()) == [entry]


def test_the_least_recently_used_entries_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 3500)
    for age, name in enumerate("abc"):
        cache.write(name, bytes(1000))
        os.utime(folder / f"{name}.program", (age, age))
    assert cache.read("a") == bytes(1000)
    cache.write("d", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d"]


def test_the_cache_can_be_turned_off(anew, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("EDFT_JAX_CACHE", "off")
    assert [anew(), anew()] == ["compiling"] * 2
    assert not list(tmp_path.iterdir())


def test_on_is_no_name_of_a_folder(anew, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("EDFT_JAX_CACHE", "on")
    assert [anew(), anew()] == ["compiling", "loaded"]
    assert [path.name for path in tmp_path.iterdir()] == ["edft-jax"]


def test_a_read_only_home_only_costs_time(anew, tmp_path, monkeypatch):
    anew()

    def refuse(*_, **__):  # Root may write anywhere, so permissions would not do.
        raise OSError(30, "Read-only file system")

    for name in "mkdir", "open", "utime":
        monkeypatch.setattr(os, name, refuse)
    assert [anew(), anew(6), anew(6)] == ["loaded", "compiling", "compiling"]
    monkeypatch.setenv("EDFT_JAX_CACHE", str(tmp_path / "new"))
    assert anew() == "compiling"


def test_a_small_program_is_optimised_once_it_has_run_often(folder, caplog):
    external_potential._entry.cache_clear()
    compiled = []
    for _ in range(OFTEN + 5):
        external_potential(np.ones(1), np.zeros((1, 1)), (5,), 0.0)
        compiled.append(len(caplog.messages))
    assert compiled == [1] * OFTEN + [2] * 5
