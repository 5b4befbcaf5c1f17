"""Run one chain of programs after pw.x, and the same after edft-pw.x."""

import fcntl
import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from edft_jax.files.pw import xml
from tests.systems.crystal.upf_files import DEBIAN

ROOT = Path(__file__).parents[2]
OURS = Path(sys.executable).with_name("edft-pw.x")
CLIENTS = "aiida-quantumespresso>=4.17", "ase", "phonopy", "pymatgen", "qeschema"


def installed(name, *commands):
    """Return a folder beside the tests that these commands fill, once."""
    folder = ROOT / f".{name}_cache"
    folder.mkdir(exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "done").exists():
            for command in commands:
                subprocess.run([str(word).format(folder / "env") for word in command], check=True)
            (folder / "done").touch()
    return folder / "env" / "bin"


@cache
def espresso():
    """Return the folder of Quantum ESPRESSO 7.5's programs."""
    if found := shutil.which("pw.x"):
        with tempfile.TemporaryDirectory() as folder:
            banner = subprocess.run([found], input="", capture_output=True, text=True, cwd=folder)
        if "v.7.5" in banner.stdout:
            return Path(found).parent
    return installed(
        "qe", ["micromamba", "create", "-qy", "-p", "{}", "-c", "conda-forge", "qe=7.5"]
    )


@cache
def clients():
    """Return the folder of a Python that has the clients, whose pins would not suit ours."""
    venv = [sys.executable, "-m", "venv", "{}"]
    return installed("clients", venv, ["{}/bin/pip", "install", "--quiet", *CLIENTS])


class Chain:
    def __init__(self, folder, pw, programs=None):
        folder.mkdir(exist_ok=True)
        self.folder, self.pw, self.programs = folder, pw, programs or espresso()

    def call(self, *command, text="", code=0):
        variables = {"ESPRESSO_PSEUDO": str(DEBIAN), "OMP_NUM_THREADS": "1"}
        done = subprocess.run(
            command,
            input=text,
            text=True,
            capture_output=True,
            cwd=self.folder,
            env=os.environ | variables,
        )
        assert done.returncode == code, done.stdout[-2000:] + done.stderr[-2000:]
        return done.stdout

    def solve(self, text, code=0):
        return self.call(self.pw, text=text, code=code)

    def run(self, program, text):
        return self.call(self.programs / program, text=text)

    def saved(self, path):
        """Return the numbers of the XML file's `<output>`, a row for each element that matches."""
        return xml.numbers(xml.read_output(self.folder / "pwscf.save" / xml.NAME)[0], path)

    def fermi_levels(self):
        tags = "fermi_energy", "two_fermi_energies"
        return np.concatenate([self.saved(f"band_structure/{tag}").ravel() for tag in tags])

    def levels(self):
        return self.saved("band_structure/ks_energies/eigenvalues")


def both(tmp_path):
    return Chain(tmp_path / "ours", OURS), Chain(tmp_path / "theirs", espresso() / "pw.x")


def found(pattern, text):
    values = np.array(re.findall(pattern, text), float)
    assert values.size, text[-2000:]
    return values


def agree(ours, theirs, tolerance):
    assert np.size(theirs)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)
