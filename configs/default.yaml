# Learns from each stream how things move there and what its detector's scores mean. See docs/reference/presets.md.
version: 1
adaptive: true
clock: seconds
max_age: 48
min_score: 0.1
high_score: auto
birth_score: auto

filter: botsort
nsa: variance
preserve: size
preserve_when: lost
position_noise: 0.017
velocity_noise: 0.00075
measurement_noise: 0.04
size_noise: 0.44
vertical_noise: 1.0

motion_distance: buffered
buffer_scale: 0.91
foot_weight: 1.0
height_weight: 1.0
score_weight: 0.33
max_distance: 1.54
low_distance: buffered
max_low_distance: 0.69

appearance_distance: cosine
appearance_memory: ema
ema_momentum: 0.93
motion_weight: 1.0
appearance_weight: 2.0
max_fused_distance: 2.08
overlap_gate: false

matching: combined
favour_close: true
occlusion_aware_births: true
max_overlap: 0.27
tentative: true
confirm_hits: 1
blend_boxes: true
detection_share: 0.73
post: link
