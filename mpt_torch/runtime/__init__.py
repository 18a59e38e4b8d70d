"""Running the step over many videos."""
