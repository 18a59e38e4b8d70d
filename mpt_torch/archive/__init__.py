"""Jobs over many files that can be resumed and shared out."""
