"""From a problem and a method to a result: the one loop, and all that happens around it."""
