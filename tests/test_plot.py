import matplotlib.pyplot as plt
import numpy as np
import pytest

import edft_jax as edft
from edft_jax import plot
from tests.models import hubbard


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def solved(dimensions, points):
    problem = edft.grid_model([(9, [0.25, 0.7, 0.5][:dimensions])], 1.5, 10, points)
    return problem, edft.minimize(problem)


def test_convergence_plots_error_against_evaluations():
    result = edft.minimize(edft.paper_model("Z2"))
    ax = plot.convergence(result, reference=25.0, label="mine")
    x, y = ax.lines[0].get_data()
    np.testing.assert_array_equal(x, result.history.evaluations)
    np.testing.assert_allclose(y, result.history.free_energy - 25)
    assert plot.convergence(result, ax=ax) is ax


def test_levels_are_filled_as_far_as_they_are_occupied():
    for result in (edft.minimize(edft.paper_model("Z3-Z2")), edft.minimize(hubbard(blocks=(2,)))):
        bars = np.array(plot.levels(result).collections[1].get_segments())
        np.testing.assert_allclose(bars[:, 0, 1], result.levels.ravel())
        lengths = np.ptp(bars[..., 0], axis=1)
        np.testing.assert_allclose(lengths, 0.8 * result.occupations.ravel(), atol=1e-12)


@pytest.mark.parametrize(("dimensions", "points"), [(2, 16), (3, 7)])
def test_maps_put_x_across_and_y_up(dimensions, points):
    problem, result = solved(dimensions, points)
    for ax in (plot.density(problem, result), plot.orbitals(problem, result)[0]):
        image = ax.collections[0].get_array()
        row, column = np.unravel_index(image.argmax(), image.shape)
        assert column < row


def test_one_dimension_is_drawn_as_lines():
    problem, result = solved(1, 50)
    assert plot.density(problem, result).lines[0].get_ydata().sum() == pytest.approx(1.5)
    assert len(plot.orbitals(problem, result, [0, 3])) == 2
    with pytest.raises(ValueError, match="0 to 9"):
        plot.orbitals(problem, result, [10])


def test_a_result_shows_itself_briefly():
    result = edft.minimize(edft.paper_model("Z3-Z2"))
    assert len(repr(result).splitlines()) <= 12
    for text in (repr(result), result._repr_html_()):
        assert "104.17558026" in text
        assert "0.554627" in text
    assert result._repr_html_().startswith("<table>")
