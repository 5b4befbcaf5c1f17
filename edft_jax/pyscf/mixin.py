"""The class that `ensemble` puts in front of PySCF's, and what it can be put in front of."""

import sys
import warnings
from typing import Any, ClassVar

import numpy as np

from edft_jax.pyscf.fractions import WarnsOfFractions, largest_fraction
from edft_jax.pyscf.kernel import run_kernel
from edft_jax.support import checks
from edft_jax.support.extras import require
from edft_jax.systems.molecule.start import TOLERANCE

lib, scf, dft = (require(f"pyscf.{name}") for name in ("lib", "scf", "dft"))

WITHOUT_SYMMETRY = {
    dft.rks_symm.RKS: dft.rks.RKS,
    dft.uks_symm.UKS: dft.uks.UKS,
    scf.hf_symm.RHF: scf.hf.RHF,
    scf.uhf_symm.UHF: scf.uhf.UHF,
}


def ensemble(mf: Any, temperature: float = 0.0) -> Any:
    """Return a copy of `mf` whose `kernel()` minimises over orbitals and occupations.

    Args:
        mf: An RHF, UHF, RKS or UKS object, with any functional, density fitting or solvent.
        temperature: k_B T in hartree, for the Fermi-Dirac entropy.

    After `kernel()`, `e_free` is `e_tot − temperature × entropy`, and is what the nuclear
    gradient differentiates. `mo_occ` may be fractional even at zero temperature.
    """
    _check_wrappable(mf)
    if hasattr(type(mf), "undo_soscf"):
        mf = mf.undo_soscf()
    kind = type(mf)
    for symmetric, plain in WITHOUT_SYMMETRY.items():
        kind = lib.replace_class(kind, symmetric, plain)
    if not issubclass(kind, Ensemble):
        kind = lib.make_class((Ensemble, kind))
    wrapped = lib.view(mf, kind)
    vars(wrapped).pop("irrep_nelec", None)
    wrapped.mol, wrapped.scf_summary = _without_symmetry(mf.mol), {}
    wrapped.temperature, wrapped.converged = float(checks.temperature(temperature)), False
    return wrapped


class Ensemble(WarnsOfFractions):
    """The mixin that `ensemble` puts in front of a PySCF class."""

    __name_mixin__ = "Ensemble"
    _keys: ClassVar = {"temperature", "entropy", "e_free", "e_zero", "fock_builds"}

    temperature = 0.0
    conv_tol = TOLERANCE**2
    max_cycle = 300
    entropy = e_free = e_zero = None
    fock_builds = 0
    _last_solve = None

    def __init_subclass__(cls) -> None:
        # `scf.newton(mf)` puts its own kernel in front, which has whole occupations.
        if hasattr(cls, "undo_soscf"):
            cls.kernel = _kernel_instead_of_newton  # type: ignore[method-assign, assignment]

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (_ancestry(type(self)),), self.__getstate__()

    def kernel(self: Any, dm0: Any = None, **kwargs: Any) -> float:
        """Minimise the free energy, from `dm0`, the present orbitals or the usual guess.

        It returns `e_tot`. A scanner returns `e_free`, to which the nuclear gradient belongs.
        """
        self.scf(dm0, **kwargs)
        return _returned_energy(self)

    def scf(self: Any, dm0: Any = None, **kwargs: Any) -> float:
        """Do what `kernel` does, and return `e_tot`."""
        _check_wrappable(self)
        checks.float64("a molecule")
        self.dump_flags()
        self.build(self.mol)
        run_kernel(self, dm0, **kwargs)
        self._finalize()
        return self.e_tot

    def dump_flags(self, verbose: Any = None) -> Any:
        """Log PySCF's settings and the temperature."""
        super().dump_flags(verbose)  # type: ignore[misc]
        lib.logger.new_logger(self, verbose).info("ensemble temperature = %g", self.temperature)
        return self

    def spin_square(self: Any, mo_coeff: Any = None, s: Any = None) -> tuple[float, float]:
        """Return ⟨S²⟩ and 2S + 1. PySCF's own would count every fractional orbital as full."""
        if mo_coeff is not None or not isinstance(self, scf.uhf.UHF):
            return super().spin_square(mo_coeff, s)  # type: ignore[misc]
        up, down = np.asarray(self.make_rdm1()) @ (self.get_ovlp() if s is None else s)
        square = (up - down).trace() ** 2 / 4 + (up + down).trace() / 2 - (up @ down).trace()
        return float(square), float(np.sqrt(1 + 4 * square))

    def newton(self) -> Any:
        """Refuse: the second-order solver would drop the temperature and fractional occupations."""
        raise TypeError("newton() keeps occupations whole; call it on the object before ensemble")

    def reset(self, mol: Any = None) -> Any:
        """Forget the integrals, as PySCF does, and the point group of a new molecule."""
        mol = None if mol is None else _without_symmetry(mol)
        return super().reset(mol)  # type: ignore[misc]

    def _transfer_attrs_(self, dst: Any) -> Any:
        """PySCF's `to_ks` and `to_hf` make a new object, and pass it through here."""
        dst = super()._transfer_attrs_(dst)  # type: ignore[misc]
        try:
            return ensemble(dst, self.temperature)
        except TypeError:
            if self.temperature or largest_fraction(self):
                warnings.warn(
                    f"{type(dst).__name__} cannot be an ensemble, so it has no temperature and "
                    "takes every occupation to be whole",
                    RuntimeWarning,
                    stacklevel=3,
                )
        return dst


def _ancestry(kind: type) -> Any:
    """pickle finds a class by its name. One that PySCF has put together is given by its bases."""
    if getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind:
        return kind
    return kind.__name__, [_ancestry(base) for base in kind.__bases__]


def _class_of(ancestry: Any) -> Any:
    if isinstance(ancestry, type):
        return ancestry
    name, bases = ancestry
    return lib.make_class(tuple(map(_class_of, bases)), name)


def _blank(ancestry: Any) -> Any:
    """Users' pickles name this function, so it must stay here."""
    return object.__new__(_class_of(ancestry))


def _kernel_instead_of_newton(
    mf: Any, mo_coeff: Any = None, mo_occ: Any = None, dm0: Any = None
) -> float:
    """Minimise as before, from the second-order solver's arguments."""
    if dm0 is None:
        dm0 = mo_coeff if mo_occ is None else mf.make_rdm1(mo_coeff, mo_occ)
    plain = mf.undo_soscf()
    plain._eri, plain._opt = mf._scf._eri, mf._scf._opt  # A new geometry resets only those.
    try:
        plain.scf(mf.from_chk(dm0) if isinstance(dm0, str) else dm0)
    finally:
        vars(mf).update(vars(plain))
    return _returned_energy(mf)


def _returned_energy(mf: Any) -> float:
    return mf.e_free if isinstance(mf, lib.SinglePointScanner) else mf.e_tot


def _check_wrappable(mf: Any) -> None:
    name, kinds = type(mf).__name__, "pass an RHF, UHF, RKS or UKS object"
    if isinstance(mf, scf.rohf.ROHF):
        raise TypeError(f"{name} is restricted open-shell (ROHF or ROKS); use UHF or UKS")
    if hasattr(type(getattr(mf, "mol", None)), "lattice_vectors"):
        raise TypeError(f"{name} is periodic; {kinds} of a molecule, or use edft.crystal")
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        raise TypeError(f"{name} cannot be wrapped; {kinds}")
    if hasattr(type(mf), "undo_smearing"):
        raise TypeError(
            f"{name} has PySCF's smearing; use ensemble(mf.undo_smearing(), temperature=mf.sigma)"
        )
    if getattr(mf, "irrep_nelec", None):
        raise ValueError("irrep_nelec cannot be kept, as the minimum may break symmetry; clear it")
    own = {kind.get_occ for pair in WITHOUT_SYMMETRY.items() for kind in pair}
    if "get_occ" in vars(mf) or type(mf).get_occ not in own:
        raise ValueError(
            "mf.get_occ has been replaced (by frac_occ or mom_occ, say), but ensemble finds the "
            "occupations itself; wrap the object without that"
        )


def _without_symmetry(mol: Any) -> Any:
    if mol.symmetry:
        mol = mol.copy()
        mol.symmetry = False
    return mol
