import jax
import numpy as np
import pytest

import edft_jax as edft
from edft_jax.solve.minimize import Request
from edft_jax.support import cores
from edft_jax.systems.crystal.build import assemble
from tests.models import count_compilations, hubbard, near
from tests.systems.crystal.cases import SMALL, pair


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(cores, "available", lambda: 2)


def test_results_come_in_order_and_a_failure_is_named():
    problems = [edft.paper_model("Z2", 1.0), hubbard(), edft.paper_model("Z2", 2.0)]
    broken = problems[0].replace(energy=lambda X, f: X.sum() * np.nan)
    with pytest.warns(edft.ConvergenceWarning, match="problem 1: not converged"):
        first, failed, *rest = edft.minimize_all([problems[0], broken, *problems[1:]])
    assert failed.status == edft.Status.NOT_FINITE
    for problem, result in zip(problems, [first, *rest], strict=True):
        assert result.free_energy == near(edft.minimize(problem).free_energy, abs=1e-12)
    assert edft.minimize_all([]) == []


def test_an_error_in_one_solve_loses_no_other_result(monkeypatch):
    problems, solve = [hubbard(), edft.paper_model("Z2", 1.0), hubbard()], Request.run

    def short_of_memory(request, *options):
        if request.problem.shape == problems[1].shape:
            raise MemoryError
        return solve(request, *options)

    monkeypatch.setattr(Request, "run", short_of_memory)
    with pytest.raises(MemoryError, match="problem 1") as caught:
        edft.minimize_all(problems)
    assert [own and bool(own.converged) for own in caught.value.results] == [True, None, True]


def test_bad_requests_are_refused_before_any_solve():
    with pytest.raises(TypeError, match="problem 1; none"):
        edft.minimize_all([hubbard(), None])
    with pytest.raises(TypeError, match="one Problem"):
        edft.minimize_all(hubbard())
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.grad(lambda T: edft.minimize_all([hubbard().replace(temperature=T)])[0].energy)(1.0)


@pytest.mark.slow
def test_strained_cells_on_different_meshes_share_one_loop():
    problems = []
    for scale, mesh in (0.85, 4), (1.15, 3), (1, 5):
        atoms = pair()
        atoms.set_cell(atoms.cell * [scale, 1, 1], scale_atoms=True)
        settings = SMALL | {"kpts": (mesh, 1, 1), "fft_grid": (15, 12, 15), "symmetry": False}
        problems.append(assemble(atoms, **settings))
    with count_compilations() as compiled:
        results = edft.minimize_all(problems, tolerance=1e-9)
    assert compiled.count("jit(advance)") == 1
    problem, result = problems[1], results[1]
    assert result.orbitals.shape == problem.shape
    unpadded = jax.jit(lambda: edft.minimize(problem, tolerance=1e-9, max_steps=100))()
    assert result.free_energy == near(unpadded.free_energy, abs=1e-12)
    assert result.occupations == near(unpadded.occupations, abs=1e-7)
