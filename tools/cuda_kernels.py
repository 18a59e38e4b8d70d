"""Generate the step's CUDA code for an A100, count its kernel launches, and compile its Triton kernels.

    python tools/cuda_kernels.py --preset default

It needs no GPU, and says nothing of speed. It relies on Inductor's internals as of PyTorch 2.14.
"""

import argparse
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
import triton
from torch._inductor import aoti_compile_and_package
from torch._inductor.codecache import PyCodeCache
from torch._subclasses import FakeTensorMode
from torch.export import ExportedProgram
from torch.fx.experimental.symbolic_shapes import ShapeEnv
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from mpt_torch.engines.aoti import compiler_options, trace
from mpt_torch.engines.flat_step import FlatStep, OptionalInputs
from mpt_torch.engines.table_step import TableStep
from mpt_torch.tracking.presets import load_preset

TARGET = GPUTarget("cuda", 80, 32)
A100 = SimpleNamespace(
    name="A100",
    gcnArchName="A100",
    major=8,
    minor=0,
    warp_size=32,
    multi_processor_count=108,
    max_threads_per_block=1024,
    max_threads_per_multi_processor=2048,
    regs_per_multiprocessor=2**16,
    shared_memory_per_block=48 << 10,
    shared_memory_per_block_optin=163 << 10,
    shared_memory_per_multiprocessor=164 << 10,
    L2_cache_size=40 << 20,
    total_memory=40 << 30,
)
# A call of a Triton kernel, or of an ATen operator that launches one of its own.
LAUNCH = re.compile(r"\bcall_(triton)_\w+\(|\baoti_torch_(?:cuda_)?(scatter\w*|index_put\w*|bmm\w*|cumsum|sort\w*)\(")


class Code(NamedTuple):
    """What Inductor writes for a step."""

    kernels: dict[str, str]  # the Triton source of each, by name
    host: str  # the C++ that launches them


class _Written(BaseException):
    """Stops Inductor where it would begin to time its kernels on the device."""


@contextmanager
def described_gpu() -> Iterator[None]:
    """Answer what Inductor and Triton ask about the device."""
    interface = "torch._dynamo.device_interface.CudaInterface"
    answers = {
        "torch.cuda.current_device": 0,
        "torch.cuda.get_device_name": A100.name,
        "torch.cuda.get_device_properties": A100,
        "torch.cuda.get_device_capability": (A100.major, A100.minor),
        f"{interface}.current_device": 0,
        f"{interface}.get_device_properties": A100,
        f"{interface}.get_compute_capability": TARGET.arch,
        "torch.utils._triton.has_triton": True,
        "torch._inductor.scheduler.has_triton": True,
        "torch._inductor.runtime.triton_helpers.set_driver_to_gpu": None,
    }
    triton.runtime.driver.set_active(SimpleNamespace(get_current_target=lambda: TARGET, get_current_device=lambda: 0))
    with ExitStack() as patches:
        for name, answer in answers.items():
            patches.enter_context(patch(name, return_value=answer))
        yield


def trace_for_cuda(step: FlatStep) -> ExportedProgram:
    """Export a step that was made for the CPU, with inputs that claim to be on a GPU and hold no data."""
    on_cpu, mode = step.example, FakeTensorMode(allow_non_fake_inputs=True, shape_env=ShapeEnv())

    def example(*sizes: int) -> list[torch.Tensor]:
        tensors = on_cpu(*sizes)
        with mode:
            return [torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda:0") for tensor in tensors]

    with patch.object(step, "example", example):
        return trace(step)


def generate(program: ExportedProgram, options: dict[str, Any]) -> Code:
    """Run Inductor up to the point where it would need the device."""

    def stop(writer: Any) -> None:
        sources = re.findall(r"\.triton\('(\w+)', '''(.*?)'''", writer.kernel_autotune_defs.getvalue(), re.DOTALL)
        raise _Written(Code(dict(sources), writer.wrapper_call.getvalue()))

    tuning = patch("torch._inductor.codegen.wrapper.PythonWrapperCodegen.generate_and_run_autotune_block", stop)
    options = options | {"joint_graph_constant_folding": False}  # which would run kernels
    try:
        with tuning, torch.no_grad(), tempfile.TemporaryDirectory() as folder:
            aoti_compile_and_package(program, package_path=str(Path(folder, "step.pt2")), inductor_configs=options)
    except _Written as written:
        return written.args[0]
    raise RuntimeError("Inductor wrote no Triton kernel")


def count_launches(host: str) -> dict[str, Counter[str]]:
    """By kind: those that every step makes once, and those that it makes in each pass of a loop."""
    counts: dict[str, Counter[str]] = {"outside the loops": Counter(), "in a pass of the loops": Counter()}
    depth, loops = 0, []
    for line in host.splitlines():
        if line.lstrip().startswith("while"):
            loops.append(depth)
        depth += line.count("{") - line.count("}")
        loops = [outer for outer in loops if outer < depth]
        for kinds in LAUNCH.findall(line):
            counts["in a pass of the loops" if loops else "outside the loops"]["".join(kinds)] += 1
    return counts


def compile_kernel(name: str, source: str) -> int:
    """Compile one kernel down to machine code, and give its size in bytes."""
    tuner = getattr(PyCodeCache.load(source), name)
    config, meta = tuner.configs[0], tuner.triton_meta
    tree = ASTSource(tuner.fn, meta["signature"], meta["constants"] | config.kwargs, meta["configs"][0])
    options = {"num_warps": config.num_warps, "num_stages": config.num_stages}
    return len(triton.compile(tree, target=TARGET, options=options).asm["cubin"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--preset", default="default")
    parser.add_argument("--embedding-dim", type=int, default=512, help="0 for no embeddings")
    arguments = parser.parse_args()
    optional = OptionalInputs(True, False, arguments.embedding_dim or None, torch.device("cpu"))
    with described_gpu():
        program = trace_for_cuda(TableStep(load_preset(arguments.preset), optional))
        code = generate(program, compiler_options("cuda"))
        for place, counts in count_launches(code.host).items():
            print(f"{counts.total()} launches {place}: {dict(counts)}")
        sizes = [compile_kernel(name, source) for name, source in code.kernels.items()]
    print(f"{len(sizes)} Triton kernels compile for sm_{TARGET.arch}, to {sum(sizes):,} bytes")


if __name__ == "__main__":
    main()
