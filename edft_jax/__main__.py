"""`python -m edft_jax` is `edft-jax`."""

import sys

from edft_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
