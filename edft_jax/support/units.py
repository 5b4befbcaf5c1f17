"""Other units, in hartree and bohr."""

from scipy.constants import physical_constants

EV = 1 / physical_constants["Hartree energy in eV"][0]
KELVIN = physical_constants["kelvin-hartree relationship"][0]
GIGAPASCAL = (
    1e9 * physical_constants["Bohr radius"][0] ** 3 / physical_constants["Hartree energy"][0]
)
ANGSTROM = 1e-10 / physical_constants["Bohr radius"][0]
