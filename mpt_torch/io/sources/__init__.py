"""Finding sources, and writing sequence folders."""
