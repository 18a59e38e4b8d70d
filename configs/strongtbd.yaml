# Stadler's StrongTBD, after tuning (Table 5.1). The paper's weights 1 and 4 are divided by 5.
version: 1
filter: deepsort
nsa: variance
preserve: height
max_age: 28
high_score: 0.6
birth_score: 0.7
motion_distance: diou
max_distance: 0.8
appearance_distance: cosine
appearance_memory: mean
bank_size: 16
motion_weight: 0.2
appearance_weight: 0.8
max_fused_distance: 0.5  # suits OSNet; the paper's 3.13 / 5 = 0.626 is for a stronger model
overlap_gate: false
matching: two_stage
low_distance: iou
max_low_distance: 0.19
low_to_inactive: true
occlusion_aware_births: false
post: aflink,gsi
