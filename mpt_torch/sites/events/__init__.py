"""The rules by which tracks cross lines and visit zones, for counts, live counts and renders alike."""
