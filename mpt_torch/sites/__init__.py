"""A site: its cameras, their clocks, the ground that they look at, and the ids that they share."""
