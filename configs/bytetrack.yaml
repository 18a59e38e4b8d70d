# Zhang et al., "ByteTrack: Multi-Object Tracking by Associating Every Detection Box", ECCV 2022.
# The authors' evaluation also hides small and wide boxes: `output_filter: true`.
version: 1
clock: steps
max_age: 30
filter: deepsort
nsa: none
preserve: height
preserve_when: lost
motion_distance: iou
score_fusion: true
max_distance: 0.9
appearance_distance: none
matching: two_stage
low_distance: iou
max_low_distance: 0.5
low_to_inactive: false
rematch: tentative
max_rematch_distance: 0.7
occlusion_aware_births: false
tentative: true
confirm_hits: 2
grace_steps: 1
remove_duplicates: true
post: none
