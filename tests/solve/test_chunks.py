import io
import signal
import subprocess
import sys
import threading
import time

import jax
import pytest

import edft_jax as edft
from tests.models import near

ENDLESS = """
import sys, edft_jax as edft
problem, method = edft.paper_model("Z2", 3.0), edft.SteepestDescent()
edft.minimize(problem, method, max_steps=10**7, tolerance=1e-14, checkpoint=sys.argv[1])
"""


def test_a_restart_from_a_converged_result_is_immediate(tmp_path):
    problem = edft.paper_model("Z3-Z2")
    first = edft.minimize(problem, checkpoint=tmp_path / "state.npz")
    for option in (
        {"start": first},
        *({k: tmp_path / "state.npz"} for k in ("start", "checkpoint")),
    ):
        again = edft.minimize(problem, **option)
        assert again.converged
        assert again.evaluations <= 3
        assert again.free_energy == near(first.free_energy, abs=1e-12)


def test_a_start_with_another_electron_count_is_refilled():
    problem = edft.paper_model("Z2", 1.0)
    ion = problem.replace(electrons=3.5)
    warm = edft.minimize(ion, start=edft.minimize(problem))
    assert warm.free_energy == near(edft.minimize(ion).free_energy, abs=1e-10)


def test_a_killed_run_resumes_to_the_same_answer(tmp_path):
    path = tmp_path / "state.npz"
    with subprocess.Popen([sys.executable, "-c", ENDLESS, path]) as child:
        while child.poll() is None and not (path.exists() and edft.load(path).steps > 0):
            time.sleep(0.01)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    saved, problem = edft.load(path), edft.paper_model("Z2", 3.0)
    assert saved.status == edft.Status.RUNNING
    resumed = edft.minimize(problem, checkpoint=path)
    assert resumed.history.free_energy[0] == near(saved.free_energy, abs=1e-10)
    assert resumed.free_energy == near(edft.minimize(problem).free_energy, abs=1e-10)


def test_ctrl_c_returns_and_saves_the_latest_state(tmp_path):
    path = tmp_path / "state.npz"

    def press():
        while not path.exists():
            time.sleep(0.01)
        signal.raise_signal(signal.SIGINT)

    threading.Thread(target=press, daemon=True).start()
    with pytest.warns(edft.ConvergenceWarning, match="interrupted"):
        result = edft.minimize(
            edft.paper_model("Z2", 3.0), edft.SteepestDescent(), tolerance=1e-14, checkpoint=path
        )
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert result.status == edft.load(path).status == edft.Status.INTERRUPTED
    assert edft.load(path).free_energy == result.free_energy


def test_a_checkpoint_never_overwrites_another_file(tmp_path):
    notes, other = tmp_path / "notes.txt", tmp_path / "other.npz"
    notes.write_text("precious")
    edft.minimize(edft.paper_model("Z3-Z2")).save(other)
    kept = other.read_bytes()
    for path, message in ((notes, "not an edft_jax result"), (other, "does not match")):
        with pytest.raises(ValueError, match=message):
            edft.minimize(edft.paper_model("Z2"), checkpoint=path)
    with pytest.raises(ValueError, match="does not match"):
        edft.minimize(
            edft.paper_model("Z2"), start=edft.minimize(edft.paper_model("Z2")), checkpoint=other
        )
    assert (notes.read_text(), other.read_bytes()) == ("precious", kept)


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(False, None, False), (False, True, True), (True, False, False), (True, None, True)],
)
def test_progress_shows_to_people_only(terminal, progress, shown, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("edft_jax.solve.progress.QUIET_SECONDS", 0)
    edft.minimize(edft.paper_model("Z2"), progress=progress)
    assert ("step" in screen.getvalue()) == shown
    if progress:
        assert "free energy 25.51002266, residual" in screen.getvalue()


def test_a_checkpoint_under_jit_is_refused(tmp_path):
    with pytest.raises(ValueError, match="leave them out under jit"):
        jax.jit(lambda p: edft.minimize(p, checkpoint=tmp_path / "x"))(edft.paper_model("Z2"))
