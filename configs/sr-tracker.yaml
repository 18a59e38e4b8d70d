# SR-Tracker, for down-sampled video: ByteTrack's two stages with the enhanced filter (EKF) and the robust distance.
# The paper leaves sigma and the limit open; docs/results/ablations.md has the measurements behind these.
version: 1
preset: bytetrack
filter: feet
acceleration: true
position_noise: 0.075
velocity_noise: 0.01875
acceleration_noise: 0.00833
measurement_noise: 0.025
preserve: size
divergence_noise: true
fading: true
max_fading: 1.01
motion_distance: rda
score_fusion: false
rda_threshold: 0
max_distance: 0.25
tentative: false
rematch: none
post: linear
