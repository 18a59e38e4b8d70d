# Stadler, "Multi-Person Tracking with a Multi-Hypothesis Approach for Ambiguous Assignments".
# The paper's score threshold of 0.9 is for its Faster R-CNN; these suit YOLOX.
version: 1
max_age: 40
high_score: 0.6
birth_score: 0.7
filter: deepsort
nsa: none
preserve: none
motion_distance: iou
max_distance: 0.8
appearance_distance: none
matching: single
occlusion_aware_births: false
postpone_missing: true
postpone_surplus: true
postpone_lost: true
similarity_margin: 0.1
max_hypotheses: 10
max_delay: 40
post: linear
max_gap: 40
min_length: 0
