"""Training CenterTrack++ on sequence folders."""
