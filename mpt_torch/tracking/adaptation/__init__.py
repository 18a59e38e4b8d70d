"""The stages of a tracker that learns from each stream how things move there, and what its detector's scores mean.

They treat x and y alike, and use only arithmetic and square roots, which round the same in any batch.
"""
