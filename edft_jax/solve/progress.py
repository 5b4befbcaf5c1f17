"""The progress line."""

import contextlib
import sys
from typing import Any

# A solve this short shows no progress, and is not worth keeping after Ctrl-C.
QUIET_SECONDS = 1


def progress_line(progress: bool | None) -> contextlib.AbstractContextManager[Any]:
    """Open a progress line. Unasked, it shows only to a person, and only for a slow solve."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (interactive if progress is None else progress):
        return contextlib.nullcontext()
    from tqdm import tqdm  # Redraws one line in terminals and notebooks alike, without widgets.

    return tqdm(
        bar_format="step {n}{postfix} [{elapsed}]",
        delay=0 if progress else QUIET_SECONDS,
        leave=bool(progress),
        miniters=0,
    )


def show_step(line: Any, steps: int, free_energy: float, residual: float) -> None:
    """Update a line that `progress_line` opened, if it did."""
    if line is not None:
        line.set_postfix_str(f"free energy {free_energy:.10g}, residual {residual:.1e}", False)
        line.update(steps - line.n)
