"""Tracking live streams, a frame a call."""
