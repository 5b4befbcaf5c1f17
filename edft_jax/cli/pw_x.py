"""Stand in for Quantum ESPRESSO's pw.x: take its input, and give its output and its files."""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence

from edft_jax import __version__
from edft_jax.cli import pw
from edft_jax.cli.solving import INTERRUPTED, print_any_text
from edft_jax.pw.standin import summary
from edft_jax.pw.standin.control import Exit
from edft_jax.pw.standin.run import run
from edft_jax.support import memory


def main(argv: Sequence[str] | None = None, began: float | None = None) -> int:
    """Run `edft-pw.x`, and return its exit code. `began` is by `time.monotonic`."""
    parser = argparse.ArgumentParser(prog="edft-pw.x", description=__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=__version__)
    pw.add_pw_flags(parser)
    arguments, unknown = parser.parse_known_args(argv)
    print_any_text()
    memory.claim_whole_gpu()
    summary.show(summary.opening(__version__))
    with warnings.catch_warnings():
        # A warning may quote the input, which parsers of the output must not find.
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        if unknown:
            _say("warning", f"as in pw.x, these arguments are passed over: {' '.join(unknown)}")
        try:
            text = pw.input_text(path := pw.input_path(arguments))
            return run(text, path, time.monotonic() if began is None else began)
        except (ValueError, OSError, ImportError, MemoryError) as error:
            _say("error", error)
            summary.show(summary.error(str(error)))
            return Exit.ERROR
        except KeyboardInterrupt:
            return INTERRUPTED


def _say(kind: str, message: object) -> None:
    print(f"edft-pw.x: {kind}: {message}", file=sys.stderr)
