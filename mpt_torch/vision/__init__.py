"""From pixels to detections, embeddings and camera motion."""
