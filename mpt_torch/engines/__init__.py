"""Running the step on flat tensors: eagerly, by AOTInductor or as a CUDA graph; and exporting it."""
