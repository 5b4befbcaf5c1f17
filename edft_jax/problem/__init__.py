"""The contract between systems and methods, and the one evaluation of the free energy."""

from edft_jax.problem.problem import Problem as Problem
