"""The `edft-jax` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from edft_jax import __version__
from edft_jax.cli import paper, pw, run
from edft_jax.cli.solving import INTERRUPTED, print_any_text
from edft_jax.support import memory

COMMANDS = {"paper": paper, "pw": pw, "run": run}
BAD_INPUT = 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    parser = argparse.ArgumentParser(
        prog="edft-jax", description="Ensemble density functional theory by direct minimisation."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in COMMANDS.items():
        module.add_arguments(
            commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        )
    arguments = parser.parse_args(argv)
    print_any_text()
    memory.claim_whole_gpu()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            return COMMANDS[arguments.command].run(arguments)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return BAD_INPUT
        except (ValueError, OSError, ImportError, MemoryError) as error:
            _say("error", error)
            return BAD_INPUT
        except KeyboardInterrupt:
            return INTERRUPTED


def _say(kind: str, message: object) -> None:
    print(f"edft-jax: {kind}: {message}", file=sys.stderr)
