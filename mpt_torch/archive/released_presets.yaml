# The settings of version 0.1.0, whose records hold only a digest of them. Nothing here may change.
# Every setting under `base` is in each digest, and any other is there only if it has left its base value.
# The `default` of commit a367852 is `upright`.
base: {score_scale: 1.0, score_offset: 0.0, min_score: 0.1, high_score: 0.6, birth_score: 0.7, clock: frames,
  frame_rate: 30.0, max_age: 35.0, filter: deepsort, acceleration: false, position_noise: 0.05, velocity_noise: 0.00625,
  acceleration_noise: 0.005555555555555556, measurement_noise: 0.05, size_noise: 1.0, vertical_noise: 1.0,
  nsa: variance, preserve: height, preserve_when: always, divergence_noise: false, fading: false, max_fading: 1.01,
  motion_distance: diou, rda_threshold: 0.5, adjacent_gate: distance, buffer_scale: 1.0, foot_weight: 1.0,
  height_weight: 1.0, score_weight: 0.2, score_fusion: false, max_distance: 0.8, appearance_distance: cosine,
  appearance_memory: mean_feature, bank_size: 15, ema_momentum: 0.9, fusion: sum, motion_weight: 0.2,
  appearance_weight: 0.8, max_appearance_distance: 0.5, appearance_overlap: 0.5, max_fused_distance: 0.65,
  overlap_gate: true, min_overlap: 0.1, gate: none, max_gate_distance: 9.4877, low_distance: iou, max_low_distance: 0.19,
  matching: combined, solver: optimal, masking: true, favour_close: false, rematch: none, rematch_distance: same,
  max_rematch_distance: 0.7, low_to_inactive: true, class_aware: true, solver_budget: null, postpone_missing: false,
  postpone_surplus: false, postpone_lost: true, similarity_margin: 0.1, max_hypotheses: 10.0, hypothesis_slots: 40,
  max_delay: 40, occlusion_aware_births: true, max_overlap: 0.55, tentative: false, confirm_hits: 2.0,
  grace_steps: 0.0, reconfirm: false, remove_duplicates: false, duplicate_overlap: 0.85, blend_boxes: false,
  detection_share: 0.75, output_filter: false, min_area: 100.0, max_aspect: 1.6, post: gsi, max_gap: 30.0,
  min_length: 30.0, gsi_tau: 12.0, aflink_weights: null}
botsort: {clock: steps, max_age: 30.0, filter: botsort, nsa: none, preserve: size, preserve_when: lost,
  motion_distance: iou, score_fusion: true, appearance_memory: ema, fusion: min, motion_weight: 1.0, appearance_weight: 0.5,
  max_fused_distance: 0.8, overlap_gate: false, max_low_distance: 0.5, matching: two_stage, rematch: tentative,
  low_to_inactive: false, occlusion_aware_births: false, tentative: true, grace_steps: 1.0, remove_duplicates: true,
  post: none}
bytetrack: {clock: steps, max_age: 30.0, nsa: none, preserve_when: lost, motion_distance: iou, score_fusion: true,
  max_distance: 0.9, appearance_distance: none, max_low_distance: 0.5, matching: two_stage, rematch: tentative,
  low_to_inactive: false, occlusion_aware_births: false, tentative: true, grace_steps: 1.0, remove_duplicates: true,
  post: none}
centertrack++: {high_score: 0.4, birth_score: 0.4, clock: steps, max_age: 30.0, filter: none, motion_distance: tracked_iou,
  max_distance: 1.0, appearance_distance: none, matching: single, solver: greedy, max_rematch_distance: 1.0,
  occlusion_aware_births: false, post: none}
deepsort: {birth_score: 0.6, clock: steps, max_age: 30.0, nsa: none, preserve: none, motion_distance: iou,
  max_distance: 0.7, appearance_memory: min, bank_size: 100, motion_weight: 0.0, appearance_weight: 1.0,
  max_fused_distance: 0.2, overlap_gate: false, gate: mahalanobis, matching: cascade, rematch: active,
  rematch_distance: iou, occlusion_aware_births: false, tentative: true, confirm_hits: 3.0, post: none}
default: {adaptive: true, high_score: auto, birth_score: auto, clock: seconds, max_age: 48.0, filter: botsort,
  position_noise: 0.017, velocity_noise: 0.00075, measurement_noise: 0.04, size_noise: 0.44, preserve: size,
  preserve_when: lost, motion_distance: buffered, buffer_scale: 0.91, score_weight: 0.33, max_distance: 1.54,
  appearance_memory: ema, ema_momentum: 0.93, motion_weight: 1.0, appearance_weight: 2.0, max_fused_distance: 2.08,
  overlap_gate: false, low_distance: buffered, max_low_distance: 0.69, favour_close: true, max_overlap: 0.27,
  tentative: true, confirm_hits: 1.0, blend_boxes: true, detection_share: 0.73, post: link}
imprasso: {}
multi-hypothesis: {max_age: 40.0, nsa: none, preserve: none, motion_distance: iou, appearance_distance: none,
  matching: single, postpone_missing: true, postpone_surplus: true, occlusion_aware_births: false, post: linear,
  max_gap: 40.0, min_length: 0.0}
sort: {birth_score: 0.6, clock: steps, max_age: 1.0, filter: sort, nsa: none, preserve: none, motion_distance: iou,
  max_distance: 0.7, appearance_distance: none, matching: single, masking: false, occlusion_aware_births: false,
  tentative: true, confirm_hits: 4.0, grace_steps: 3.0, reconfirm: true, post: none}
sr-tracker: {clock: steps, max_age: 30.0, filter: feet, acceleration: true, position_noise: 0.075, velocity_noise: 0.01875,
  acceleration_noise: 0.00833, measurement_noise: 0.025, nsa: none, preserve: size, preserve_when: lost,
  divergence_noise: true, fading: true, motion_distance: rda, rda_threshold: 0.0, max_distance: 0.25,
  appearance_distance: none, max_low_distance: 0.5, matching: two_stage, low_to_inactive: false, occlusion_aware_births: false,
  grace_steps: 1.0, remove_duplicates: true, post: linear}
strongtbd: {max_age: 28.0, appearance_memory: mean, bank_size: 16, max_fused_distance: 0.5, overlap_gate: false,
  matching: two_stage, occlusion_aware_births: false, post: 'aflink,gsi'}
upright: {birth_score: 0.68, clock: seconds, max_age: 42.0, filter: feet, position_noise: 0.027, velocity_noise: 0.0035,
  measurement_noise: 0.25, size_noise: 3.0, vertical_noise: 0.2, preserve: size, motion_distance: buffered,
  buffer_scale: 1.2, foot_weight: 1.45, height_weight: 0.8, max_distance: 0.94, appearance_memory: ema,
  ema_momentum: 0.93, motion_weight: 1.0, appearance_weight: 2.0, max_fused_distance: 1.48, overlap_gate: false,
  low_distance: buffered, max_low_distance: 0.52, favour_close: true, max_overlap: 0.43, blend_boxes: true,
  post: link}
