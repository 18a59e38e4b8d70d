# Yang, Wang and Chau, "Multi-Object Tracking with Tracked Object Bounding Box Association", 2021: the IOU order.
# docs/reference/papers.md lists the other four. A detection without a network's predictions stands for its own tracked box.
version: 1
clock: steps
max_age: 30
high_score: 0.4
birth_score: 0.4
filter: none
motion_distance: tracked_iou
adjacent_gate: distance
max_distance: 1
max_rematch_distance: 1
appearance_distance: none
matching: single
solver: greedy
occlusion_aware_births: false
post: none
