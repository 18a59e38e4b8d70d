"""Running the step on flat tensors: eagerly, in ONNX Runtime, by AOTInductor or as a CUDA graph; and exporting it."""
