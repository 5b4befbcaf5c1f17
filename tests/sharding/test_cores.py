"""Using every core, unasked."""

import os
import subprocess
import sys

import pytest

from edft_jax.sharding.mesh import division
from edft_jax.support import cores, memory
from tests.models import near
from tests.sharding.test_devices import answer
from tests.systems.crystal.upf_files import needs_debian

needs_two = pytest.mark.skipif(cores.in_affinity() < 2, reason="needs two cores")


def python(*arguments, **variables):
    settings = {k: v for k, v in os.environ.items() if k not in ("OMP_NUM_THREADS", "PJRT_NPROC")}
    pipes = dict.fromkeys(["stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen(
        [sys.executable, *arguments], env=settings | variables, text=True, **pipes
    )


@needs_two
@pytest.mark.parametrize(
    ("before", "variables", "count"),
    [
        ("", {"OMP_NUM_THREADS": "2,1"}, 2),
        ("", {"OMP_NUM_THREADS": "1"}, 1),
        ("os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])", {}, 1),
        ("", {"JAX_NUM_CPU_DEVICES": "3"}, 3),
        ("import jax; jax.devices()", {}, 1),
    ],
)
def test_there_is_a_device_for_each_core_unless_the_user_has_chosen(before, variables, count):
    code = f"import os\n{before}\nimport edft_jax, jax\nprint(jax.device_count('cpu'))"
    assert answer(python("-c", code, **variables))[0] == count


def test_a_containers_quota_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(cores, "in_affinity", lambda: 64)
    monkeypatch.setenv("OMP_NUM_THREADS", "")
    for name in "PROCESS", "CGROUPS":
        monkeypatch.setattr(memory, name, tmp_path)
    for text, count in ("max 100000", 64), ("250000 100000", 3):
        (tmp_path / "cpu.max").write_text(text)
        assert cores.available() == count


@pytest.mark.parametrize(
    ("devices", "blocks", "expected"),
    [(2, (2, 8), (2, 1, 1)), (2, (13,), (1, 2, 1)), (2, (3,), (1, 1, 2)), (16, (20,), (1, 4, 4))],
)
def test_rows_are_split_where_k_points_would_leave_cores_idle(devices, blocks, expected):
    assert division(devices, (*blocks, 1000, 10)) == expected


@needs_two
@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["odd k-points", "gamma", pytest.param("augmented", marks=needs_debian)]
)
def test_a_large_crystal_is_spread_and_its_result_is_an_ordinary_one(name):
    runs = (python("-m", "tests.on_devices", "unasked", name, OMP_NUM_THREADS=n) for n in "21")
    (two, _), (one, _) = map(answer, runs)
    assert (two["devices"], one["devices"]) == (2, 1)
    assert two["observed"] == near(one["observed"], abs=1e-7)
    assert two["is_ordinary"]
    if name == "gamma":
        assert two["slope_error"] == near(0, abs=1e-6)
    # Those that were compiled ahead, side by side, are the very ones that the solve needs.
    assert two["programs"] == one["programs"]
    assert len(set(two["programs"])) == len(two["programs"])


def test_a_jax_that_gives_wrong_sums_is_refused():
    process = python("-c", "import jax, jaxlib; jaxlib.__version__ = '0.10.2'; import edft_jax")
    assert "ImportError: jaxlib 0.10.2 gives wrong sums" in process.communicate()[1]
