"""A pretend CUDA device, for machines that have none.

Its tensors say that they are on `cuda` and keep real values in host memory. It follows CUDA's rules on mixing devices
and on NumPy, runs autocast in real half precision, and counts kernels, uploads and waits. It says nothing of speed.

PyTorch cannot be made to forget a device, so this lives in a process of its own:

    python -m tests.support.pretend_cuda track video.mp4 -o out --device cuda      # an `mpt` command
    counts = on_pretend_cuda(function, *arguments)      # from a test; `function` is at the top level of its module
"""

import atexit
import contextlib
import functools
import importlib
import os
import pickle
import subprocess
import sys
import traceback
import types
import warnings
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode

ROOT = Path(__file__).resolve().parents[2]
COPIES = {"copy_", "_to_copy"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# The host cannot go on until these have finished: it needs their value, or the size of their result.
WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "nms", "_unique2", "unique_dim", "bincount"}


@dataclass
class Traffic:
    """What the device was asked to do, by the line of `mpt_torch` that asked."""

    kernels: Counter = field(default_factory=Counter)
    uploads: Counter = field(default_factory=Counter)
    uploaded_bytes: Counter = field(default_factory=Counter)
    waits: Counter = field(default_factory=Counter)


class Device:
    """The state of the one device. Set `fault` to a message, and every kernel from then on fails with it."""

    traffic = Traffic()
    fault = None
    in_backward = False


@contextlib.contextmanager
def counting():
    """The `Traffic` of a block."""
    Device.traffic = traffic = Traffic()
    try:
        yield traffic
    finally:
        Device.traffic = Traffic()


def caller():
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("mpt_torch"):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}" if frame else "outside"


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, device="cuda:0", **layout)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return dispatch(operator, args, kwargs or {})

    def __repr__(self):
        return f"DeviceTensor({self.host})"

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def data_ptr(self):
        return self.host.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()


class Interception(TorchDispatchMode):
    """Sees also the operators that have no `DeviceTensor` among their inputs, and make the first one."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled here, and the guard costs as much as a small operator

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return dispatch(operator, args, kwargs or {})


def on_device(value):
    return isinstance(value, DeviceTensor)


def each_tensor(function, value):
    """`value` with `function` applied to the tensors in it. PyTorch's pytrees would take most of a test's time."""
    if isinstance(value, (list, tuple)):
        return (list if isinstance(value, list) else tuple)([each_tensor(function, part) for part in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def host_of(tensor):
    return tensor.host if on_device(tensor) else tensor


@functools.cache
def is_composite(operator):
    return operator.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)


def dispatch(operator, args, kwargs):
    tensors = []
    each_tensor(tensors.append, [*args, *kwargs.values()])
    target = None if kwargs.get("device") is None else torch.device(kwargs["device"]).type
    if is_composite(operator):
        with Interception():  # in inference mode these arrive whole, and `to` may hide a transfer
            return operator.decompose(*args, **kwargs)
    if target != "cuda" and not any(map(on_device, tensors)):
        return operator(*args, **kwargs)
    if not operator.is_view and not Device.in_backward:
        account(operator.overloadpacket.__name__, args, tensors, target)
    host_kwargs = {name: each_tensor(host_of, value) for name, value in kwargs.items()}
    if target == "cuda":
        host_kwargs["device"] = torch.device("cpu")
    result = operator(*each_tensor(host_of, args), **host_kwargs)
    if target not in (None, "cuda") or (Device.in_backward and not operator._schema.is_mutable):
        return result
    if operator._schema.is_mutable:  # it gives back the very tensors that it wrote
        given = {id(host_of(tensor)): tensor for tensor in tensors}
        return each_tensor(lambda t: given[id(t)] if id(t) in given else DeviceTensor(t), result)
    with torch.inference_mode(args[0].is_inference()) if operator.is_view else contextlib.nullcontext():
        return each_tensor(DeviceTensor, result)


def account(name, args, tensors, target):
    """Refuse what CUDA refuses, and count the rest."""
    traffic, line = Device.traffic, caller()
    if Device.fault:
        raise RuntimeError(f"CUDA error: {Device.fault}")
    uploaded, strangers = [], [tensor for tensor in tensors if not on_device(tensor) and tensor.ndim]
    if name in COPIES:
        source, arrives = (args[1], on_device(args[0])) if name == "copy_" else (args[0], target in (None, "cuda"))
        if not arrives:
            traffic.waits[line] += 1
            return
        uploaded, strangers = [] if on_device(source) else [source], []
    elif name in INDEXING and on_device(args[0]):
        indices = [index for index in args[1] if index is not None]
        uploaded = [index for index in indices if not on_device(index)]
        strangers = [tensor for tensor in strangers if not any(tensor is index for index in indices)]
        traffic.waits.update(line for index in indices if on_device(index) and index.dtype == torch.bool)
    elif name.endswith("_like") or name.startswith("new_"):
        strangers = []
    if strangers:
        raise RuntimeError(f"Expected all tensors to be on the same device, but {name} found cuda:0 and cpu at {line}")
    for tensor in uploaded:
        traffic.uploads[line] += 1
        traffic.uploaded_bytes[line] += tensor.nbytes
    (traffic.waits if name in WAITING else traffic.kernels)[line] += 1


def backward_on_the_host(run):
    """Autograd's engine wants a real stream for each gradient on a device, so they stay on the host until it ends."""

    def backward(roots, seeds, *args, **kwargs):
        Device.in_backward = True
        try:
            gradients = run(roots, each_tensor(host_of, seeds), *args, **kwargs)
        finally:
            Device.in_backward = False
        nodes = [root.grad_fn for root in roots]
        seen = {None, *nodes}
        for node in nodes:
            following = {other for other, _ in node.next_functions} - seen
            seen |= following
            nodes += following
            leaf = getattr(node, "variable", None)
            if on_device(leaf) and leaf.grad is not None and not on_device(leaf.grad):
                leaf.grad = DeviceTensor(leaf.grad)
        return each_tensor(DeviceTensor, gradients) if any(map(on_device, roots)) else gradients

    return backward


def no_graphs(*_, **__):
    raise RuntimeError("the pretend device has no streams to capture")


def install():
    """Give this process the device, for good. Returns the mode in which code has to run to reach it."""
    import torch._dynamo  # it looks at the devices when it is imported, which the first dispatch mode does

    properties = types.SimpleNamespace(name="Pretend GPU", major=8, minor=0, total_memory=16 << 30)
    answers = {
        "_lazy_init": None,
        "synchronize": None,
        "set_device": None,
        "empty_cache": None,
        "is_available": True,
        "is_current_stream_capturing": False,
        "device_count": 1,
        "current_device": 0,
        "max_memory_allocated": 0,
        "get_device_name": properties.name,
        "get_device_properties": properties,
        "get_device_capability": (properties.major, properties.minor),
        "mem_get_info": (properties.total_memory, properties.total_memory),
    }
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    torch.cuda.device = lambda _: contextlib.nullcontext()
    torch.cuda.Stream = no_graphs
    torch.Tensor.pin_memory = lambda tensor, *_: tensor
    torch.backends.cudnn.enabled = False
    torch._C._ensureCUDADeviceGuardSet()
    # Autograd asks the driver of the process's accelerator for its streams, so another backend takes that role.
    torch.utils.backend_registration._setup_privateuseone_for_python_backend("bystander")
    torch.accelerator.is_available = lambda: False
    torch.accelerator.current_accelerator = lambda *_, **__: None
    torch.autograd._engine_run_backward = backward_on_the_host(torch.autograd._engine_run_backward)
    torch._C._set_only_lift_cpu_tensors(True)  # so that `torch.tensor(..., device=)` is an upload like any other
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    torch.set_num_threads(1)  # a mode holds for one thread only
    return Interception()


class Host:
    """A process with the device. All tests share one, because it takes seconds to start."""

    process = None

    @classmethod
    def call(cls, request):
        if cls.process is None or cls.process.poll() is not None:
            command = [sys.executable, "-c", f"from {__name__} import serve; serve()"]
            cls.process = subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            atexit.register(cls.process.communicate)
        pickle.dump(request, cls.process.stdin)
        cls.process.stdin.flush()
        return pickle.load(cls.process.stdout)


def on_pretend_cuda(function, *args):
    """`function(*args)` in the process that has the device. Arguments and result are pickled, and tensors come home."""
    failure, result = Host.call((function.__module__, function.__name__, args, dict(os.environ)))
    assert failure is None, failure
    return result


def serve():
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    mode = install()
    while sys.stdin.buffer.peek(1):
        module, name, args, environment = pickle.load(sys.stdin.buffer)
        os.environ.clear()
        os.environ.update(environment)
        Device.fault = None
        try:
            function = getattr(importlib.import_module(module), name)
            with mode, warnings.catch_warnings():
                reply = pickle.dumps((None, function(*args)))
        except BaseException:  # pytest's own failures are no Exceptions
            reply = pickle.dumps((traceback.format_exc(), None))
        replies.write(reply)
        replies.flush()


if __name__ == "__main__":
    from mpt_torch.cli import main

    with install(), counting() as total:
        try:
            main()
        finally:
            for kind, counter in vars(total).items():
                print(f"{kind}: {counter.total()}, most from {counter.most_common(6)}", file=sys.stderr)
