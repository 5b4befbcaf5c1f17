"""A crystal's energy is a sum of terms, each in a file of this folder. `term.py` has their base.

To add one, add a file with a `@pytree` subclass of `Term`; `hartree.py` is the shortest. Its
potential, forces, stress and line in the breakdown all follow from its energy.
"""

import importlib
import pkgutil

from edft_jax.systems.crystal.terms.term import Setup, Term


def build_terms(setup: Setup) -> tuple[Term, ...]:
    """Return each term that this crystal has."""
    built: list[Term | None] = []
    for file in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{file.name}")
        for kind in filter(lambda value: isinstance(value, type), vars(module).values()):
            if kind.__module__ == module.__name__ and Term in kind.__mro__[1:]:
                built.append(kind.build(setup))
    terms = tuple(term for term in built if term is not None)
    if len({term.name for term in terms}) < len(terms):
        raise TypeError(f"two terms have one name: {[term.name for term in terms]}")
    return terms
