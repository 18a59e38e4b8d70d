"""Detectors and embedders that users bring: ONNX files and Python callables."""
