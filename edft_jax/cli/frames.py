"""`edft-jax run --all`: label every frame of a file."""

import argparse
import contextlib
import math
import sys
import warnings
import zlib
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, cast

import jax
import numpy as np

from edft_jax.cli import solving
from edft_jax.files import labels
from edft_jax.files.settings import warn_of_unused
from edft_jax.files.structure import read_frames
from edft_jax.perturbations.displacements import hessian_products
from edft_jax.perturbations.solving import ResponseError
from edft_jax.problem.problem import Problem
from edft_jax.result import Result
from edft_jax.solve.doubts import doubts
from edft_jax.solve.many import side_by_side
from edft_jax.solve.minimize import Request, checked_request
from edft_jax.solve.placement import device_name
from edft_jax.solve.progress import progress_bar
from edft_jax.status import ConvergenceWarning, Status
from edft_jax.support import checks, cores
from edft_jax.support.shapes import Shape
from edft_jax.support.units import ANGSTROM, EV
from edft_jax.systems.crystal.basis.discretisation import discretise, exchangeable_grid
from edft_jax.systems.crystal.basis.grids import shared_grids
from edft_jax.systems.crystal.build import translate
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.problem import make_problem
from edft_jax.systems.crystal.properties.state import GroundState

FOR_ONE_STRUCTURE = (
    "frame",
    "checkpoint",
    "cube",
    "json",
    "path",
    "dos",
    "levels",
    "plot",
    "work_function",
    "projections",
)
# Frames are set up a window at a time, which ends at this many of them or this many numbers in
# their X. That bounds the memory, and the programs that must be held at once.
WINDOW_FRAMES, WINDOW_NUMBERS = 256, 2**29
# Fewer than extended XYZ keeps.
VECTOR_DECIMALS = 6
# What may go wrong with one frame and not with the next. The last is XLA's lack of memory.
FAILURES = (
    ValueError,
    OSError,
    MemoryError,
    ConvergenceWarning,
    ResponseError,
    jax.errors.JaxRuntimeError,
)


@dataclass
class Frame:
    index: int
    atoms: Any
    model: Model
    given: SimpleNamespace  # The keywords, checked.
    checksum: int
    own_grid: Shape | None

    def text(self, found: labels.Labels) -> str:
        return labels.frame_text(self.atoms, self.index, self.checksum, found)


class Log:
    """Names the frame that each message is about, and keeps count of the failures."""

    def __init__(self, bar: Any) -> None:
        self.bar, self.failed = bar, set[int]()

    @contextlib.contextmanager
    def about(self, index: int, atoms: Any) -> Iterator[None]:
        """A failure ends the block, and nothing else."""
        name = f"frame {index} ({atoms.get_chemical_formula()})"
        with warnings.catch_warnings(record=True) as caught:
            try:
                yield
            except FAILURES as error:
                self.failed.add(index)
                self.bar.write(f"edft-jax: error: {name} failed: {error}", sys.stderr)
                self.bar.update()
        for warning in caught:
            self.bar.write(f"edft-jax: warning: {name}: {warning.message}", sys.stderr)


def label_all(arguments: argparse.Namespace, keywords_for: Callable[[Any], dict[str, Any]]) -> int:
    """Solve the frames that the output lacks, and return the exit code."""
    _require_options(arguments)
    output, with_forces = arguments.output, not arguments.no_forces
    solver = solving.prepare(arguments, arguments.structure, output)
    structures = read_frames(arguments.structure, arguments.format)
    settings = {"tolerance": solver["tolerance"], "forces": with_forces}
    if vectors := arguments.hessian_products:  # An output without them keeps its checksums.
        settings["hessian_products"] = vectors
    sequel = partial(_results, with_forces=with_forces, vectors=vectors)
    with progress_bar(arguments.progress, len(structures)) as bar:
        log, frames = Log(bar), []
        for index, atoms in enumerate(structures):
            with log.about(index, atoms):
                warn_of_unused(atoms, str(arguments.structure))
                frames.append(_frame(index, atoms, keywords_for(atoms), settings))
        if not frames:
            raise ValueError("no frame can be solved with these options")
        done = labels.resume(output, (frame.checksum for frame in frames))
        bar.initial = resumed = sum(frame.checksum in done for frame in frames)
        bar.update(resumed)
        waiting = (frame for frame in _on_shared_grids(frames) if frame.checksum not in done)
        try:
            with contextlib.closing(_solved(waiting, solver, sequel, log)) as outcomes:
                for frame, found in outcomes:
                    labels.append(output, frame.text(found))
                    done[frame.checksum] = found
                    bar.update()
        except KeyboardInterrupt:
            bar.write(f"{output}: {len(done)} frames are kept; run again to go on", sys.stderr)
            raise
    solved = [frame for frame in frames if frame.checksum in done]
    if solved:
        labels.rewrite(output, (frame.text(done[frame.checksum]) for frame in solved))
    earlier = f", {resumed} of them from an earlier run" * bool(resumed)
    device = device_name(
        arguments.devices or (cores.available() if jax.default_backend() == "cpu" else 1)
    )
    print(f"{output}: {len(solved)} of {len(structures)} frames labelled on {device}{earlier}")
    if log.failed:
        print(f"failed, and left out: frame(s) {' '.join(map(str, sorted(log.failed)))}")
    return solving.NOT_CONVERGED if log.failed else 0


def _require_options(arguments: argparse.Namespace) -> None:
    if not (arguments.all and arguments.output):
        raise ValueError("--all and --output go together, and --hessian-products needs both")
    if arguments.hessian_products is not None:
        checks.whole_number("--hessian-products", arguments.hessian_products)
        if "tetrahedra" in arguments.smearing.lower():
            raise ValueError("--hessian-products needs a smearing, and not tetrahedra")
    for name in FOR_ONE_STRUCTURE:
        if (value := getattr(arguments, name)) is not None and value is not False:
            raise ValueError(
                f"--{name.replace('_', '-')} is for one structure, and does not go with --all"
            )


def _frame(index: int, atoms: Any, keywords: dict[str, Any], settings: dict[str, Any]) -> Frame:
    model, given = translate(atoms, keywords)
    content = {"pseudopotential": [potential.fingerprint for potential in model.potentials]}
    checksum = labels.checksum(atoms, keywords | settings | content)
    grid = exchangeable_grid(model, given)
    return Frame(index, labels.unlabelled(atoms), model, given, checksum, grid)


def _on_shared_grids(frames: list[Frame]) -> list[Frame]:
    """Set the grids, and put like frames together.

    Frames that are done count too, so that a resumed run chooses the same grids.
    """
    formulas = {frame.index: frame.atoms.get_chemical_formula() for frame in frames}
    grids = shared_grids(
        {frame.index: (formulas[frame.index], frame.own_grid) for frame in frames if frame.own_grid}
    )
    for frame in frames:
        frame.given.fft_grid = grids.get(frame.index, frame.given.fft_grid)
    return sorted(frames, key=lambda frame: (formulas[frame.index], grids.get(frame.index, ())))


def _solved(
    frames: Iterator[Frame], solver: dict[str, Any], sequel: Callable[..., Any], log: Log
) -> Generator[tuple[Frame, labels.Labels], None, None]:
    """Give each frame that converges, as soon as it has."""
    for window in _windows(frames, solver, log):
        with side_by_side([request for _, request in window], sequel) as finished:
            for place, outcome in finished:
                frame = window[place][0]
                with log.about(frame.index, frame.atoms):
                    found, reservations = outcome.result()
                    for doubt in reservations:
                        warnings.warn(doubt, stacklevel=1)
                if frame.index not in log.failed:
                    yield frame, found._replace(fft_grid=frame.given.fft_grid)


def _windows(
    frames: Iterator[Frame], solver: dict[str, Any], log: Log
) -> Iterator[list[tuple[Frame, Request]]]:
    window: list[tuple[Frame, Request]] = []
    for frame in frames:
        with log.about(frame.index, frame.atoms):
            problem = make_problem(frame.model, discretise(frame.model, frame.given))
            options = (solver[name] for name in ("tolerance", "max_steps", "devices"))
            window.append((frame, checked_request(problem, None, *options)))
        numbers = sum(math.prod(request.problem.shape) for _, request in window)
        if len(window) == WINDOW_FRAMES or numbers >= WINDOW_NUMBERS:
            yield window
            window = []
    if window:
        yield window


def _results(
    problem: Problem, result: Result, with_forces: bool, vectors: int | None
) -> tuple[labels.Labels, list[Warning]]:
    """Return what the ASE calculator would, the k-mesh and any doubts."""
    from edft_jax.ase.results import derived, outputs  # ASE's calculators are slow to import.

    if not result.converged:
        raise ConvergenceWarning(
            f"not converged after {result.steps} steps, with residual {result.residual:.1e} "
            f"and status {Status(int(result.status)).name}"
        )
    wanted = "energy", "free_energy", "magmom", "magmoms", *["forces", "stress"] * with_forces
    found = outputs(state := GroundState(problem, result)) | derived(state, wanted)
    results = {name: found[name] for name in wanted}
    kpts = cast(CrystalEnergy, problem.energy).kpts
    charge = state.charge if problem.reservoir else None
    hessian = _hessian_columns(state, vectors) if vectors else ()
    return labels.Labels(results, None, kpts, charge, hessian), list(doubts(problem, result))


def _hessian_columns(state: GroundState, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return normal random vectors, which the positions seed, and their products in eV/Å²."""
    positions = np.asarray(cast(CrystalEnergy, state.problem.energy).positions)
    generator = np.random.default_rng(zlib.crc32(positions.tobytes()))
    vectors = generator.normal(size=(count, *positions.shape)).round(VECTOR_DECIMALS)
    products = hessian_products(state, vectors, progress=False) * ANGSTROM**2 / EV
    return np.hstack(list(vectors)), np.hstack(list(products))
