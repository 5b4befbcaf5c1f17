"""Ensemble density functional theory by direct minimisation of the free energy, in JAX."""

import os

import jax

from edft_jax.magnets import anisotropy, exchange_constants
from edft_jax.methods.lbfgs.method import LBFGS
from edft_jax.methods.optax import Optax
from edft_jax.methods.paper.conjugate_gradient import ConjugateGradient
from edft_jax.methods.paper.quasi_newton import QuasiNewton
from edft_jax.methods.paper.sequential import Sequential
from edft_jax.methods.paper.steepest_descent import SteepestDescent
from edft_jax.perturbations.dielectric import dielectric
from edft_jax.perturbations.displacements import hessian_products
from edft_jax.perturbations.phonons import phonons
from edft_jax.problem.problem import Problem
from edft_jax.response.stability import stability
from edft_jax.result import Result, load
from edft_jax.solve.interrupt import time_limit
from edft_jax.solve.many import minimize_all
from edft_jax.solve.minimize import minimize
from edft_jax.status import ConvergenceWarning, Status, TooFewOrbitalsWarning
from edft_jax.support import cores as _cores
from edft_jax.support import platform as _platform
from edft_jax.systems.crystal.build import crystal
from edft_jax.systems.crystal.properties.state import GroundState, bands
from edft_jax.systems.grid.build import grid_model
from edft_jax.systems.grid.paper import paper_model
from edft_jax.systems.molecule import molecule

__version__ = "0.2.0"

_platform.require_right_sums()
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
_cores.offer_as_devices(_cores.available())

__all__ = [
    "LBFGS",
    "ConjugateGradient",
    "ConvergenceWarning",
    "GroundState",
    "Optax",
    "Problem",
    "QuasiNewton",
    "Result",
    "Sequential",
    "Status",
    "SteepestDescent",
    "TooFewOrbitalsWarning",
    "anisotropy",
    "bands",
    "crystal",
    "dielectric",
    "exchange_constants",
    "grid_model",
    "hessian_products",
    "load",
    "minimize",
    "minimize_all",
    "molecule",
    "paper_model",
    "phonons",
    "stability",
    "time_limit",
]
