"""The paper's comparison: its four schemes and the default, on each system and temperature."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import edft_jax as edft
from benchmarks.tools import print_table, require
from edft_jax import plot
from tests.models import PAPER, evaluations_to

BUDGET = 3000
STEPS_IN_A_ROUND = 8
SCHEMES = {
    "NLCG": (edft.ConjugateGradient(), BUDGET),
    "QN": (edft.QuasiNewton(), BUDGET),
    "sequential NLCG": (edft.Sequential(edft.ConjugateGradient()), BUDGET * STEPS_IN_A_ROUND),
    "sequential QN": (edft.Sequential(edft.QuasiNewton()), BUDGET * STEPS_IN_A_ROUND),
    "default": (edft.LBFGS(), BUDGET),
}


def compare(axes: Iterator[Any]) -> Iterator[list[Any]]:
    """Each cell holds the evaluations to come within 1e-6 and 1e-8, or the error at the end."""
    yield ["system", "T", *SCHEMES, "QN restarts"]
    for case in PAPER:
        for T, reference in sorted(case["converged"].items()):
            problem, exact, ax = (
                edft.paper_model(case["name"], float(T)),
                reference["free_energy"],
                next(axes),
            )
            results, cells = {}, []
            for name, (method, steps) in SCHEMES.items():
                result = results[name] = edft.minimize(
                    problem, method, tolerance=1e-5, max_steps=steps, progress=False
                )
                error = result.free_energy - exact
                require(error > -1e-9, f"{name} ends below the minimum of {case['name']}")
                cell = " / ".join(
                    str(evaluations_to(result, e, exact) or "–") for e in (1e-6, 1e-8)
                )
                cells.append(cell if error < 1e-8 else f"{cell} ({error:.0e})")
                plot.convergence(result, reference=exact, label=name, ax=ax)
            ax.set(title=f"{case['name']}, T = {T}", xscale="log", ylim=(1e-9, 1e3), ylabel="error")
            ax.get_legend().remove()
            yield [case["name"], T, *cells, results["QN"].history.restarts[-1]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path("build/paper.png"))
    path = parser.parse_args().figure
    warnings.simplefilter("ignore", edft.ConvergenceWarning)  # The table shows what is left.
    figure, axes = plt.subplots(4, 4, figsize=(13, 11), layout="constrained")
    print_table(compare(iter(np.ravel(axes))))
    axes[-1, -1].axis("off")
    axes[-1, -1].legend(
        *axes[0, 0].get_legend_handles_labels(), loc="center", title="× is a restart"
    )
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=70)
