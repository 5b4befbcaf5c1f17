"""What every part uses: pytrees, argument checks, rounding, memory and array helpers."""
