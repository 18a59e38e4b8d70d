"""The way back from a GPU's decoder, which here is absent or imitated by the CPU's."""

import numpy as np
import pytest

from mpt_torch.evaluation.device_checks import check_decoder
from mpt_torch.io.video import video_files
from mpt_torch.io.video.decoding import ReadLog, decode_frames
from tests.support.footage import encode, panning


@pytest.fixture(params=["mp4", "avi"])
def video(tmp_path, request):
    return encode(tmp_path / f"pan.{request.param}", panning(40))


def assert_as_on_the_cpu(video, device, **options):
    frames = list(decode_frames(video, device=device, log=(log := ReadLog()), **options))
    expected = list(decode_frames(video, **options))
    assert [frame[:2] for frame in frames] == [frame[:2] for frame in expected]
    np.testing.assert_array_equal([frame.image for frame in frames], [frame.image for frame in expected])
    return log


def imitate(monkeypatch, fails_at=None):
    def decode(*arguments):
        for frame in real(*arguments[:-1], None):
            if arguments[-1] is not None and frame.number == fails_at:
                raise ValueError("out of memory")
            yield frame

    real = video_files._decode
    monkeypatch.setattr(video_files, "_decode", decode)


def test_without_that_gpu_the_cpu_decodes_and_the_reason_is_kept(video):
    log = assert_as_on_the_cpu(video, "cuda:63")
    assert log.gpu_failure
    assert not log.on_gpu
    with pytest.warns(UserWarning, match="the GPU cannot decode this video"):
        assert "on one core" in check_decoder(video, "cuda:63")


@pytest.mark.parametrize("options", [{}, {"stride": 3}, {"start": 20}])
def test_a_failure_midway_loses_and_repeats_no_frame(video, monkeypatch, options):
    imitate(monkeypatch, fails_at=31)
    log = assert_as_on_the_cpu(video, "cuda", **options)
    assert (log.on_gpu, log.gpu_failure) == (True, "out of memory")


def test_the_doctor_compares_the_two_decoders(video, monkeypatch):
    imitate(monkeypatch)
    assert "pixels differ by 0.00" in check_decoder(video, "cuda")


def test_a_damaged_file_is_still_blamed(video):
    video.write_bytes(video.read_bytes()[:-2000])
    with pytest.raises(ValueError, match="truncated"):
        list(decode_frames(video, device="cuda:63"))
