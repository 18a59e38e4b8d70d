"""The choice of a device, and the pretend device on which the CUDA code is tested."""

import pytest
import torch

from mpt_torch.system import devices
from mpt_torch.system.devices import DeviceLostError, choose_device, raise_if_device_lost, step_device
from tests.support.pretend_cuda import Device, counting, on_pretend_cuda


def follow_cudas_rules():
    host = torch.arange(4.0)
    with counting() as traffic:
        there = host.to("cuda")
        assert (there * torch.tensor(2.0)).sum().item() == 12
        assert there[there > 1].tolist() == [2, 3]
    assert (traffic.uploads.total(), traffic.uploaded_bytes.total(), traffic.waits.total()) == (1, 16, 3)
    with pytest.raises(RuntimeError, match="same device"):
        there + host
    with pytest.raises(RuntimeError, match="same device"):
        host[there.long()]
    with pytest.raises(TypeError, match="to numpy"):
        there.numpy()
    with torch.autocast("cuda", torch.float16):
        assert (there[None] @ torch.full((4, 1), 6e4, device="cuda")).isinf().all()
    weight = torch.ones(4, device="cuda", requires_grad=True)
    (weight * there).sum().backward()
    assert weight.grad.is_cuda
    assert weight.grad.tolist() == host.tolist()


def choose_by_a_kernel():
    assert choose_device() == ("cuda", "Pretend GPU ran a test kernel")
    Device.fault = "no kernel image is available for execution on the device"
    with pytest.warns(UserWarning, match="running on cpu, because cuda:0 failed .*no kernel image"):
        assert choose_device().device == "cpu"
    with pytest.raises(ValueError, match=r"cuda cannot be used: .*no kernel image"):
        choose_device("cuda")


def tell_a_lost_device_from_a_bad_input():
    error = RuntimeError("cuDNN error: CUDNN_STATUS_EXECUTION_FAILED")
    raise_if_device_lost(error, "cuda")
    Device.fault = "an illegal memory access was encountered"
    raise_if_device_lost(error, "cpu")
    raise_if_device_lost(ValueError("a malformed row"), "cuda")
    with pytest.raises(DeviceLostError, match="cuda has stopped working: cuDNN error"):
        raise_if_device_lost(error, "cuda")


@pytest.mark.parametrize("check", [follow_cudas_rules, choose_by_a_kernel, tell_a_lost_device_from_a_bad_input])
def test_on_the_pretend_device(check):
    on_pretend_cuda(check)


@pytest.mark.parametrize(("name", "cause"), [("gpu", "Expected one of"), ("meta", "meta")])
def test_a_device_that_cannot_track_is_refused_with_the_cause(name, cause):
    with pytest.raises(ValueError, match=f"device {name} cannot be used: .*{cause}"):
        choose_device(name)


def test_a_mac_runs_the_networks_on_its_gpu_and_the_step_on_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(devices, "_run_kernel", lambda device: None)
    assert choose_device().device == choose_device("mps").device == "mps"
    assert step_device("mps", [1000]) == step_device("mps", auto=False) == "cpu"
    with pytest.raises(ValueError, match="no float64"):
        devices.usable_device("mps")


def test_only_a_large_batch_takes_the_step_to_the_gpu():
    assert step_device("cuda", [30] * 8) == "cpu"
    assert step_device("cuda", [30] * 256) == step_device("cuda", [1000]) == "cuda"
