"""`md`: Verlet's steps with pw.x's thermostats, in hartree atomic units."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.constants import physical_constants

from edft_jax.files.arithmetic import number
from edft_jax.files.pw.structure import counted_rows, free_coordinates
from edft_jax.files.pw.syntax import PwInput
from edft_jax.files.result_file import replacing
from edft_jax.files.upf import RYDBERG
from edft_jax.support import checks
from edft_jax.support.units import KELVIN

AMU = 1 / physical_constants["electron mass in u"][0]
PICOSECOND = 1e-12 / physical_constants["atomic unit of time"][0]
THERMOSTATS = "not-controlled initial rescaling rescale-v rescale-t reduce-t berendsen svr andersen"


@dataclass
class Dynamics:
    pw: PwInput
    masses: np.ndarray  # (atoms, 1)
    positions: np.ndarray
    previous: np.ndarray | None = None  # The positions a step earlier.
    steps: int = 0
    temperature: float = 0.0  # In kelvin, at the last step.
    random: np.random.Generator = field(default_factory=np.random.default_rng)

    def __post_init__(self) -> None:
        pw = self.pw
        if (method := pw.word("ion_dynamics", "verlet", "ions")) not in (
            "verlet",
            "velocity-verlet",
        ):
            raise ValueError(f"ion_dynamics = {method!r} is not offered for md; verlet is")
        word = pw.word("ion_temperature", "not_controlled", "ions")
        self.thermostat = word.replace("_", "-").replace(" ", "-")
        if self.thermostat not in (offered := THERMOSTATS.split()):
            raise ValueError(f"ion_temperature = {word!r} is not offered; {', '.join(offered)} are")
        self.dt = checks.positive("dt", pw.number("dt", 20, "control")) / RYDBERG
        self.period = checks.whole_number("nraise", pw.number("nraise", 1, "ions"))
        self.free = free_coordinates(pw)
        self.freedoms = max(int(self.free.sum()) - 3 * bool(self.free.all()), 1)
        if self._target(self.most_steps) < 0 or self._target(0) < 0:
            raise ValueError("tempw and delta_t ask for a temperature below zero")
        self._first_velocities = self._starting_velocities()

    @property
    def most_steps(self) -> int:
        return int(self.pw.number("nstep", 50, "control"))

    def step(self, forces: np.ndarray) -> float:
        """Move on, given the forces here. Return the kinetic energy here."""
        self.steps += 1
        kick = self.free * forces / self.masses * self.dt
        if self.previous is None:
            self.temperature = self._temperature(self._first_velocities)
            before = self._regulated(self._first_velocities) - kick / 2
        else:
            before = self._regulated((self.positions - self.previous) / self.dt)
        before, after = self._at_rest(before), self._at_rest(before + kick)
        self.previous, self.positions = self.positions, self.positions + after * self.dt
        self.temperature = self._temperature((before + after) / 2)
        return self.freedoms * self.temperature * KELVIN / 2

    def save(self, path: Path, energy: float, alat: float) -> None:
        """Write pw.x's file `prefix.md`, which is in rydberg units and alat."""
        assert self.previous is not None
        masses, time = RYDBERG * self.masses, self.steps * self.dt / PICOSECOND
        places = self.positions / alat, self.previous / alat
        parts = (
            energy / RYDBERG,
            *places,
            self.temperature,
            0,
            masses,
            masses.sum(),
            time,
            places[0],
        )
        values = np.concatenate([np.ravel(own) for own in parts]).tolist()
        with replacing(path, "w", "ascii") as file:
            print(1, self.steps, *values, sep="\n", file=file)

    def resume(self, path: Path, alat: float) -> None:
        words, count = path.read_text("latin-1").split(), self.positions.size
        if len(words) != 7 + 3 * count + len(self.masses) or words[0] != "1":
            raise ValueError(f"{path} is damaged, or is not of this structure's dynamics")
        self.steps, values = int(words[1]), np.array(words[3:], float)
        self.positions, self.previous = alat * values[: 2 * count].reshape(2, -1, 3)
        self.temperature = values[2 * count]

    def _starting_velocities(self) -> np.ndarray:
        if self.pw.word("ion_velocities", "default", "ions") == "from_input":
            rows = counted_rows(self.pw, "atomic_velocities")
            return self.free * RYDBERG * np.array([[*map(number, row[1:4])] for row in rows])
        if self.thermostat == "not-controlled":
            return np.zeros_like(self.positions)
        velocities = self._at_rest(self._thermal(self._target(0)))
        return velocities * math.sqrt(self._target(0) / (self._temperature(velocities) or math.inf))

    def _target(self, step: int) -> float:
        first, change = self.pw.number("tempw", 300, "ions"), self.pw.number("delta_t", 1, "ions")
        if self.thermostat == "rescale-t":
            return first * abs(change) ** step
        return first + change * (step // self.period) * (self.thermostat == "reduce-t")

    def _regulated(self, velocities: np.ndarray) -> np.ndarray:
        target, kind, period = self._target(self.steps), self.thermostat, self.period
        if kind == "andersen":
            collides = self.random.random((len(velocities), 1)) < 1 / period
            return np.where(collides, self._thermal(target), velocities)
        ratio, is_due = target / (self.temperature or math.inf), self.steps % period == 0
        is_off = abs(self.temperature - target) > self.pw.number("tolp", 100, "ions")
        squared_factor = {
            "rescaling": ratio if is_off else 1,
            "rescale-v": ratio if is_due else 1,
            "reduce-t": ratio if is_due else 1,
            "rescale-t": ratio,
            "berendsen": 1 + (ratio - 1) / period,
            "svr": self._resampled(ratio),
        }
        return velocities * math.sqrt(squared_factor.get(kind, 1))

    def _resampled(self, ratio: float) -> float:
        """Return the factor on the kinetic energy; Bussi et al., J. Chem. Phys. 126, 014101."""
        kept, noise = math.exp(-1 / self.period), self.random.normal(size=self.freedoms)
        noise *= math.sqrt((1 - kept) * ratio / self.freedoms)
        return float(kept + noise @ noise + 2 * math.sqrt(kept) * noise[0])

    def _thermal(self, temperature: float) -> np.ndarray:
        spread = np.sqrt(temperature * KELVIN / self.masses)
        return self.free * spread * self.random.normal(size=self.free.shape)

    def _at_rest(self, velocities: np.ndarray) -> np.ndarray:
        """Stop the centre of mass, unless a fixed coordinate holds it."""
        drift = np.sum(self.masses * velocities, 0) / self.masses.sum()
        return velocities - drift * self.free.all()

    def _temperature(self, velocities: np.ndarray) -> float:
        return float(np.sum(self.masses * velocities**2)) / self.freedoms / KELVIN
