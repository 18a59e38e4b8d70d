"""Detection and result files."""
