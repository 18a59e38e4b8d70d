"""Pure tensor functions: box overlaps, assignment, warps."""
