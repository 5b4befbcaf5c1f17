"""Physical systems, each of which makes a `Problem`."""
