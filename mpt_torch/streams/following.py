"""From frames to tracks, online: the networks and a stream tracker, for cameras and for `track_frames`."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from mpt_torch.io.video.frames import Pixels
from mpt_torch.ops.threads import one_thread
from mpt_torch.streams.multi import MultiStreamTracker
from mpt_torch.streams.options import TrackOptions
from mpt_torch.system.devices import step_device
from mpt_torch.tracking.detections import Detections, with_predictions
from mpt_torch.vision.perception import Observation, Perception

_USUAL_CROWD = 30  # detections in a frame, for the choice of the tracker's device
_RATE_DRIFT = 0.1  # a measured frame rate is taken anew once it has moved by this share


class Follower:
    """Follows the sources with these `names`. Making one loads the networks, and compiles the step if it is to be."""

    def __init__(self, options: TrackOptions, names: Sequence[str]) -> None:
        self._config = config = options.config
        self.perception = Perception(options.networks, options.device)
        self._contexts = {
            name: self.perception.context(config.settings.changed(config.sequences.get(name, {}))) for name in names
        }
        first = self._contexts[names[0]]
        device = step_device(options.device, [_USUAL_CROWD] * len(names)) if options.auto_device else options.device
        self.tracker = MultiStreamTracker(
            config,
            device=device,
            compile=options.compile,
            embedding_dim=first.embedding_dim,
            warps=first.follows_motion,
        )
        self.tracker.update(dict.fromkeys(names))
        for name in names:
            self.tracker.reset(name)
        self._connections: dict[str, int] = {}
        self._rates: dict[str, float] = {}
        self._profile_strides = options.stride == 1 and not options.fixed_stride
        self._sizes: dict[str, tuple[int, int]] = {}
        self._next_numbers: dict[str, int] = {}

    def connect(self, name: str, frame_rate: float | None, connection: int = 1) -> None:
        """Say which connection a source's next frame is from, and at what rate frames come."""
        if is_new := self._connections.get(name) != connection:
            self._connections[name] = connection
            self._contexts[name].forget()
        if frame_rate and (is_new or abs(frame_rate / self._rates.get(name, frame_rate) - 1) > _RATE_DRIFT):
            self._rates[name] = frame_rate
            self.tracker.set(name, **self._config.changes_for(name, frame_rate))

    def takes(self, name: str, number: int) -> bool:
        """Whether to look at a camera's frame with this `number`, or to skip it as the profile allows."""
        if number < self._next_numbers.get(name, 0):
            return False
        if self._profile_strides:
            self._next_numbers[name] = number + self.perception.stride_for(self._rates.get(name))
        return True

    def look(self, frames: Mapping[str, Pixels], times: Mapping[str, float]) -> dict[str, Observation]:
        """What the next frame of each source shows. An error leaves every source as it was."""
        for name, pixels in frames.items():
            size = (pixels.shape[0], pixels.shape[1]) if isinstance(pixels, np.ndarray) else pixels.size
            if self._sizes.get(name) != size:
                self._sizes[name] = size
                self.tracker.set(name, **self._config.changes_for(name, None, size))
        contexts = [self._contexts[name] for name in frames]
        seen = self.perception.look(contexts, list(frames.values()), times=[times[name] for name in frames])
        return dict(zip(frames, seen, strict=True))

    def track(self, seen: Mapping[str, Observation], times: Mapping[str, float]) -> dict[str, np.ndarray]:
        """`[K, 8]` for each source, as from `StreamTracker.update`."""
        with one_thread():
            results = self.tracker.update(
                {name: _detections(observation) for name, observation in seen.items()},
                times={name: times[name] for name in seen},
                warps={name: observation.warp for name, observation in seen.items()},
            )
        return {name: tracks.numpy() for name, tracks in results.items()}


def _detections(observation: Observation) -> Detections:
    rows, features, predicted = (
        part if part is None else torch.from_numpy(part)
        for part in (observation.detections, observation.embeddings, observation.predictions)
    )
    assert rows is not None
    detections = Detections(rows[:, :4], rows[:, 4], embeddings=features, labels=rows[:, 5])
    return detections if predicted is None else with_predictions(detections, predicted)
