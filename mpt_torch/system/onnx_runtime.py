"""The one place that imports ONNX Runtime, which would otherwise report its use to its makers."""

import os
import warnings
from importlib.metadata import distributions
from pathlib import Path
from types import ModuleType
from typing import Any

CUDA = "CUDAExecutionProvider"


def import_onnx_runtime() -> ModuleType:
    """ONNX Runtime with its telemetry off. Call this before any library that may import it too."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    onnxruntime.disable_telemetry_events()  # in case the caller's program imported it first
    return onnxruntime


def open_session(model: Path | bytes) -> Any:
    """A CPU session that runs on its caller's thread, so that results do not depend on the number of cores."""
    runtime = import_onnx_runtime()
    options = runtime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 3
    source = model if isinstance(model, bytes) else str(model)
    return runtime.InferenceSession(source, options, providers=["CPUExecutionProvider"])


def why_no_cuda() -> str | None:
    """Say what keeps ONNX Runtime from a CUDA device, and how to mend it; None if it offers one."""
    if CUDA in import_onnx_runtime().get_available_providers():
        return None
    remedy = "run `pip uninstall -y onnxruntime onnxruntime-gpu`, and then `pip install onnxruntime-gpu`"
    if any(distributions(name="onnxruntime-gpu")):  # both packages install into one folder
        return f"the package onnxruntime has displaced onnxruntime-gpu; {remedy}"
    return f"the package onnxruntime-gpu is not installed; {remedy}"


def open_cuda_session(model: Path, index: int) -> Any:
    """Open a session on a CUDA device, or else on the CPU with a warning."""
    if reason := why_no_cuda():
        warnings.warn(f"{model.name} runs on the CPU, since {reason}", stacklevel=2)
        return open_session(model)
    # By default every convolution is timed in every way, whenever the size of a batch changes.
    options = {"device_id": index, "cudnn_conv_algo_search": "HEURISTIC"}
    session = import_onnx_runtime().InferenceSession(str(model), providers=[(CUDA, options), "CPUExecutionProvider"])
    if CUDA not in session.get_providers():
        warnings.warn(
            f"{model.name} runs on the CPU, since ONNX Runtime could not start CUDA; "
            "onnxruntime-gpu may need other versions of CUDA and cuDNN than those installed",
            stacklevel=2,
        )
    return session
