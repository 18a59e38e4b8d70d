# SR-Tracker, for down-sampled video: ByteTrack with the enhanced filter (EKF) and the robust distance (RDA).
version: 1
preset: bytetrack
filter: feet
acceleration: true
preserve: size
divergence_noise: true
fading: true
motion_distance: rda
score_fusion: false
rda_threshold: 1
max_distance: 0.5
max_rematch_distance: 0.5
post: linear
