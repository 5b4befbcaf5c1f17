"""The one loop, and the methods that it drives."""
