"""A solved crystal's response to moved atoms and to fields, by derivatives of its energy."""
