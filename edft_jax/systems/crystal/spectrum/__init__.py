"""Levels at a converged density: band structures and densities of states."""
