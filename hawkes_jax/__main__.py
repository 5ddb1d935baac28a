"""`python -m hawkes_jax` is the `hawkes-jax` command."""

import sys

from hawkes_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
