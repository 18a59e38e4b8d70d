# Learns from each stream how things move there and what its detector's scores mean. docs/accuracy.md explains how.
version: 1
adaptive: true
clock: seconds
max_age: 42
min_score: 0.1
high_score: auto
birth_score: auto

filter: botsort
nsa: variance
preserve: size
preserve_when: lost
position_noise: 0.018
velocity_noise: 0.00075
measurement_noise: 0.043
size_noise: 0.38
vertical_noise: 1.0

motion_distance: buffered
buffer_scale: 1.2
foot_weight: 1.0
height_weight: 1.0
score_weight: 0.26
max_distance: 1.42
low_distance: buffered
max_low_distance: 0.65

appearance_distance: cosine
appearance_memory: ema
ema_momentum: 0.93
motion_weight: 1.0
appearance_weight: 2.0
max_fused_distance: 1.96
overlap_gate: false

matching: combined
favour_close: true
occlusion_aware_births: true
max_overlap: 0.21
tentative: true
confirm_hits: 1
blend_boxes: true
detection_share: 0.72
post: link
