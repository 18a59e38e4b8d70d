"""Tracking whole videos from their detections."""
