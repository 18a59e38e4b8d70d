# Aharon et al., "BoT-SORT: Robust Associations Multi-Pedestrian Tracking", 2022. With embeddings it is BoT-SORT-ReID.
version: 1
preset: bytetrack
filter: botsort
preserve: size
max_distance: 0.8
appearance_distance: cosine
appearance_memory: ema
ema_momentum: 0.9
fusion: min
motion_weight: 1
appearance_weight: 0.5
max_appearance_distance: 0.5
appearance_overlap: 0.5
max_fused_distance: 0.8
overlap_gate: false
