"""The batched tracker step and its parts."""
