"""Where a run keeps its files, what it starts from, and when it must stop."""

import enum
import os
import time
from dataclasses import dataclass
from pathlib import Path

from edft_jax.files.pw.arrays import FORMS
from edft_jax.files.pw.folder import require_writable
from edft_jax.files.pw.syntax import PwInput

FORM_VARIABLE = "EDFT_JAX_SAVE_FORMAT"
# What each disk_io writes, besides the XML file.
CONTENTS = {
    **dict.fromkeys(("default", "low", "medium", "high"), ("density", "orbitals")),
    "nowf": ("density",),
    "minimal": (),
    "none": (),
}


class Exit(enum.IntEnum):
    """pw.x's statuses."""

    DONE = 0
    ERROR = 1
    ELECTRONS_NOT_CONVERGED = 2
    IONS_NOT_CONVERGED = 3
    STOPPED = 255


class Stopped(Exception):
    """The run must stop, at a point where it has nothing to save."""


@dataclass
class Control:
    pw: PwInput
    began: float  # By `time.monotonic`.
    stop_line: str = ""  # What pw.x prints when it stops, once there is a reason to.

    def __post_init__(self) -> None:
        pw = self.pw
        outdir = pw.value("outdir", os.environ.get("ESPRESSO_TMPDIR") or "./", "control")
        self.outdir = Path(str(outdir).strip())
        self.prefix = str(pw.value("prefix", "pwscf", "control")).strip().removeprefix("./")
        if os.sep in self.prefix or "\0" in self.prefix:
            raise ValueError(f"prefix = {self.prefix!r} names a folder; put that in outdir")
        if pw.flag("la2f"):
            raise ValueError("la2F, which writes a file for ph.x, is not offered")
        self.disk_io = _choice(pw, "disk_io", "control", *CONTENTS)
        self.is_restart = (
            _choice(pw, "restart_mode", "control", "from_scratch", "restart") == "restart"
        )
        potential = _choice(pw, "startingpot", "electrons", "atomic", "file")
        orbitals = _choice(
            pw, "startingwfc", "electrons", "atomic+random", "atomic", "random", "file"
        )
        self.reads_density = self.is_restart or "file" in (potential, orbitals)
        self.max_seconds = pw.number("max_seconds", 1e7, "control")
        if (form := os.environ.get(FORM_VARIABLE, "")) not in ("", *FORMS):
            raise ValueError(f"{FORM_VARIABLE} is {form!r}; set it to {' or '.join(FORMS)}")
        self.forms = (form,) if form else FORMS
        if self.disk_io != "none":
            require_writable(self.folder)

    @property
    def folder(self) -> Path:
        return self.path(".save")

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    def path(self, suffix: str) -> Path:
        return self.outdir / (self.prefix + suffix)

    def writes(self, content: str) -> bool:
        return content in CONTENTS[self.disk_io]

    def must_stop(self) -> bool:
        """Look at the clock, and for an EXIT file, which is then removed."""
        for path in Path(f"{self.prefix}.EXIT"), self.path(".EXIT"):
            if not self.stop_line and path.exists():
                path.unlink(missing_ok=True)
                self.stop_line = "Program stopped by user request"
        if not self.stop_line and self.seconds > self.max_seconds:
            self.stop_line = "Maximum CPU time exceeded"
        return bool(self.stop_line)


def _choice(pw: PwInput, name: str, group: str, *offered: str) -> str:
    """The first is the default."""
    if (word := pw.word(name, offered[0], group)) not in offered:
        raise ValueError(f"{name} = {word!r} is unknown; write one of {', '.join(offered)}")
    return word
