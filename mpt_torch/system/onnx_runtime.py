"""The one place that imports ONNX Runtime, which would otherwise report its use to its makers."""

import os
from pathlib import Path
from types import ModuleType
from typing import Any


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
