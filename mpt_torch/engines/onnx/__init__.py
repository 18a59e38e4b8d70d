"""The step as an ONNX model, and an engine that runs it in ONNX Runtime.

`torch.onnx.export` needs more than half a minute for a step with dynamic sizes. Recording the eager step and writing
the model from that takes a fraction of a second, so a tracker can do it before its first frame.
"""
