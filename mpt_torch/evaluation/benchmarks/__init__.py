"""`mpt bench`: this tracker beside its peers, on the same detections in the same run."""
