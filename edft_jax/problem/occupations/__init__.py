"""Entropies and smearings, and how levels are filled under each."""
