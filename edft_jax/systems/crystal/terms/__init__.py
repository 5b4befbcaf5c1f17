"""A crystal's energy is a sum of terms, each in a file of this folder. `term.py` has their base.

To add one, write a `@pytree` subclass of `Term` and list it here; `hartree.py` is the shortest. Its
potential, forces, stress and line in the breakdown all follow from its energy.
"""

from edft_jax.systems.crystal.terms.dispersion import Dispersion
from edft_jax.systems.crystal.terms.electrodes import Electrodes
from edft_jax.systems.crystal.terms.ewald import Ewald
from edft_jax.systems.crystal.terms.external import AppliedField, Field, Forces
from edft_jax.systems.crystal.terms.hartree import Hartree
from edft_jax.systems.crystal.terms.hubbard import Hubbard
from edft_jax.systems.crystal.terms.images import Images
from edft_jax.systems.crystal.terms.inter_site import InterSite
from edft_jax.systems.crystal.terms.kinetic import Kinetic
from edft_jax.systems.crystal.terms.local import Local
from edft_jax.systems.crystal.terms.moments import MomentPenalty
from edft_jax.systems.crystal.terms.on_site import OnSite
from edft_jax.systems.crystal.terms.projectors import Nonlocal
from edft_jax.systems.crystal.terms.term import Term
from edft_jax.systems.crystal.terms.xc import ExchangeCorrelation

TERMS: tuple[type[Term], ...] = (
    AppliedField,
    Dispersion,
    Electrodes,
    Ewald,
    Field,
    Forces,
    Hartree,
    Hubbard,
    Images,
    InterSite,
    Kinetic,
    Local,
    MomentPenalty,
    OnSite,
    Nonlocal,
    ExchangeCorrelation,
)
