"""The density waves whose Hartree energy makes a metal stiff: their choice, and their operators."""
