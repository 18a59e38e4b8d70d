"""Scoring, benchmarks and simulated scenes."""
