# Fixed noise and thresholds for upright people seen from the side, and for scores like those of a large YOLOX.
version: 1
clock: seconds
max_age: 42
min_score: 0.1
high_score: 0.6
birth_score: 0.68

filter: feet
nsa: variance
preserve: size
position_noise: 0.027
velocity_noise: 0.0035
measurement_noise: 0.25
size_noise: 3.0
vertical_noise: 0.2

motion_distance: buffered
buffer_scale: 1.2
foot_weight: 1.45
height_weight: 0.8
score_weight: 0.2
max_distance: 0.94
low_distance: buffered
max_low_distance: 0.52

appearance_distance: cosine
appearance_memory: ema
ema_momentum: 0.93
motion_weight: 1.0
appearance_weight: 2.0
max_fused_distance: 1.48
overlap_gate: false

matching: combined
favour_close: true
occlusion_aware_births: true
max_overlap: 0.43
blend_boxes: true
detection_share: 0.75
post: link
