"""Draw the README's figure, docs/convergence.png."""

from pathlib import Path

import matplotlib.pyplot as plt

import edft_jax as edft
from benchmarks.paper import SCHEMES
from edft_jax import plot

if __name__ == "__main__":
    problem = edft.paper_model("Z3-Z2", temperature=1.0)
    best = edft.minimize(problem, tolerance=1e-9)
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    for name, (method, steps) in SCHEMES.items():
        result = edft.minimize(problem, method, tolerance=1e-4, max_steps=steps)
        plot.convergence(result, reference=best.free_energy, label=name, ax=axes[0])
    axes[0].set(xscale="log", ylim=(1e-9, 1e3))
    axes[0].legend(fontsize="x-small", loc="upper right")
    plot.levels(best, ax=axes[1])
    plot.density(problem, best, ax=axes[2])
    figure.savefig(Path(__file__).parents[1] / "docs" / "convergence.png", dpi=90)
