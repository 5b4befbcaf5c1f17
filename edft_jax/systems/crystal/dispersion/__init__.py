"""Grimme's dispersion corrections, which depend on the atoms alone."""
