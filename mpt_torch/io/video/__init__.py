"""Decoding, encoding, live feeds and drawing."""
