"""Losses, data sets and the loop behind `mpt train`."""
