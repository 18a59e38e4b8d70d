"""Counts from tracks: how many came, which lines they crossed and how long they stayed."""
