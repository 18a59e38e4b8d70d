# The rows of docs/results/ablations.md. A row is [label, the paper's figure, changes to its table's base].
# Besides settings, a base or a row takes `preset`, `cmc`, `stride`, `post` and `data`: `all` for the seven sequences
# on motion alone, `pair` for 09 and 11 with embeddings. A list of numbers is searched, as the papers do.
presets:
  base: {}
  measures: [HOTA, MOTA, IDF1]
  rows:
    - ["`sort`", null, {preset: sort, cmc: false}]
    - ["`deepsort`", null, {preset: deepsort, cmc: false}]
    - ["`centertrack++`, without a network's predictions", null, {preset: centertrack++, cmc: false}]
    - ["`bytetrack`", 67.8, {preset: bytetrack, cmc: false}]
    - ["`bytetrack`, with the authors' output filter", 67.8, {preset: bytetrack, cmc: false, output_filter: true}]
    - ["`sr-tracker`", null, {preset: sr-tracker, cmc: false}]
    - ["`botsort`, CMC", 68.6, {preset: botsort}]
    - ["`strongtbd`, CMC", null, {preset: strongtbd}]
    - ["`imprasso`, CMC", null, {preset: imprasso}]
embeddings:
  base: {data: pair}
  rows:
    - ["`strongtbd` on motion alone", null, {preset: strongtbd, appearance_distance: none}]
    - ["`strongtbd`", 70.77, {preset: strongtbd}]
    - ["`strongtbd` with the paper's limit, 0.626", 70.77, {preset: strongtbd, max_fused_distance: 0.626}]
    - ["`imprasso` on motion alone", null, {preset: imprasso, appearance_distance: none}]
    - ["`imprasso`", 71.5, {preset: imprasso}]
    - ["`botsort` on motion alone", null, {preset: botsort, appearance_distance: none}]
    - ["`botsort`", 69.5, {preset: botsort}]
    - ["`deepsort` on motion alone", null, {preset: deepsort, cmc: false, appearance_distance: none}]
    - ["`deepsort`", null, {preset: deepsort, cmc: false}]

sr-2:
  base: {cmc: false}
  rows:
    - ["`bytetrack`, stride 3", 64.8, {preset: bytetrack, stride: 3}]
    - ["`sr-tracker`, stride 3", 67.0, {preset: sr-tracker, stride: 3}]
    - ["`bytetrack`, stride 5", 61.8, {preset: bytetrack, stride: 5}]
    - ["`sr-tracker`, stride 5", 65.9, {preset: sr-tracker, stride: 5}]
    - ["`bytetrack`, stride 7", 61.0, {preset: bytetrack, stride: 7}]
    - ["`sr-tracker`, stride 7", 64.2, {preset: sr-tracker, stride: 7}]
    - ["`bytetrack`, stride 9", 58.9, {preset: bytetrack, stride: 9}]
    - ["`sr-tracker`, stride 9", 63.1, {preset: sr-tracker, stride: 9}]
sr-6:
  base: {preset: sr-tracker, cmc: false, stride: 7}
  rows:
    - ["SR-Tracker", 64.9, {}]
    - - "without EKF"
      - 62.5
      - {filter: deepsort, acceleration: false, divergence_noise: false, fading: false, preserve: height,
         position_noise: 0.05, velocity_noise: 0.00625, measurement_noise: 0.05}
    - ["without RDA", 64.0, {motion_distance: iou, score_fusion: true, max_distance: 0.9}]
    - ["without ISR", 63.6, {filter: botsort, acceleration: false}]
    - ["without DAM", 64.3, {divergence_noise: false}]
    - ["without FKF", 64.4, {fading: false}]
    - ["sigma 0.3", null, {rda_threshold: 0.3, max_distance: [0.25, 0.3]}]
    - ["sigma 0.5", null, {rda_threshold: 0.5, max_distance: [0.25, 0.3]}]
    - ["sigma 1: no aspect ratio", null, {rda_threshold: 1, max_distance: 0.5}]
    - ["with ByteTrack's tentative tracks", null, {tentative: true, rematch: tentative, max_rematch_distance: 0.25}]

multi-hypothesis-4.1:
  base: {preset: multi-hypothesis, cmc: false, post: linear}
  measures: [IDF1, MOTA, HOTA, FN, FP, IDSW]
  rows:
    - ["standard association", 76.1, {postpone_missing: false, postpone_surplus: false}]
    - ["n_D < n_T", 77.8, {postpone_surplus: false}]
    - ["n_D > n_T", 76.9, {postpone_missing: false}]
    - ["both", 76.8, {}]
    - ["both, active tracks only", null, {postpone_lost: false}]

strongtbd-2.1:
  base: &plain {preset: strongtbd, matching: single, max_age: 30, motion_distance: iou}
  rows:
    - ["SORT's", 67.61, {filter: sort, nsa: none, preserve: none, cmc: false}]
    - ["SORT's, NSA", 67.67, {filter: sort, preserve: none, cmc: false}]
    - ["SORT's, CMC", 68.36, {filter: sort, nsa: none, preserve: none}]
    - ["SORT's, NSA, CMC", 68.35, {filter: sort, preserve: none}]
    - ["DeepSORT's", 67.40, {nsa: none, preserve: none, cmc: false}]
    - ["DeepSORT's, NSA", 67.82, {preserve: none, cmc: false}]
    - ["DeepSORT's, CMC", 68.13, {nsa: none, preserve: none}]
    - ["DeepSORT's, NSA, CMC", 68.62, {preserve: none}]
    - ["DeepSORT's, NSA, CMC, HP", 68.67, {}]
strongtbd-3.1:
  base: *plain
  rows:
    - ["IoU", 68.67, {}]
    - ["GIoU", 68.47, {motion_distance: giou}]
    - ["DIoU", 68.74, {motion_distance: diou}]
    - ["CIoU", 68.74, {motion_distance: ciou}]
    - ["L2", 64.70, {motion_distance: l2, max_distance: [30, 60]}]
    - ["Mahalanobis", 62.94, {motion_distance: mahalanobis, max_distance: [9.5, 20]}]
    - ["IoU times score", 68.78, {score_fusion: true, max_distance: 0.85}]
    - ["DIoU times score", 68.79, {motion_distance: diou, score_fusion: true, max_distance: 0.85}]
strongtbd-3.2:
  base: {<<: *plain, data: pair, motion_weight: 0, appearance_weight: 1, max_fused_distance: [0.2, 0.3, 0.4]}
  rows:
    - ["cosine, last feature, no masking", 66.19, {bank_size: 1, masking: false}]
    - ["cosine, last feature", 66.47, {bank_size: 1}]
    - - "L2, last feature, no masking"
      - 66.11
      - {bank_size: 1, masking: false, appearance_distance: l2, max_fused_distance: [0.63, 0.77, 0.89]}
    - ["L2, last feature", 66.03, {bank_size: 1, appearance_distance: l2, max_fused_distance: [0.63, 0.77, 0.89]}]
    - ["min of 10", 67.87, {bank_size: 10, appearance_memory: min}]
    - ["mean of 10", 68.20, {bank_size: 10}]
    - ["mean+min of 2", 67.25, {bank_size: 2, appearance_memory: mean+min}]
    - ["mean+min of 5", 68.26, {bank_size: 5, appearance_memory: mean+min}]
    - ["mean+min of 10", 68.72, {bank_size: 10, appearance_memory: mean+min}]
    - ["mean+min of 20", 68.60, {bank_size: 20, appearance_memory: mean+min}]
    - ["mean+min of 100", 68.05, {bank_size: 100, appearance_memory: mean+min}]
    - ["EMA", 68.47, {appearance_memory: ema}]
strongtbd-3.3:
  base: &fused {<<: *plain, data: pair, bank_size: 10, appearance_memory: mean+min, max_fused_distance: [0.45, 0.636]}
  rows:
    - ["DIoU alone", 68.74, {motion_distance: diou, appearance_distance: none, max_fused_distance: 0.636}]
    - ["IoU and cosine, 2:1", 68.62, {motion_weight: 0.667, appearance_weight: 0.333}]
    - ["IoU and cosine, 1:1", 68.91, {motion_weight: 0.5, appearance_weight: 0.5}]
    - ["IoU and cosine, 1:2", 69.16, {motion_weight: 0.333, appearance_weight: 0.667}]
    - ["IoU and cosine, 1:3", 69.13, {motion_weight: 0.25, appearance_weight: 0.75}]
    - ["IoU and cosine, 1:4", 69.22, {}]
    - ["IoU and cosine, 1:5", 69.04, {motion_weight: 0.167, appearance_weight: 0.833}]
    - ["GIoU and cosine, 1:4", 69.37, {motion_distance: giou}]
    - ["DIoU and cosine, 1:4", 69.41, {motion_distance: diou}]
    - ["the same, times score", 69.19, {motion_distance: diou, score_fusion: true}]
    - ["the same, IoU gate", 69.45, {motion_distance: diou, gate: iou, max_gate_distance: 0.9}]
    - ["the same, DIoU gate", 69.47, {motion_distance: diou, gate: diou, max_gate_distance: 1}]
    - ["the same, cosine gate", 69.41, {motion_distance: diou, gate: appearance, max_gate_distance: 0.4}]
    - ["the same, Mahalanobis gate", 69.42, {motion_distance: diou, gate: mahalanobis, max_gate_distance: 30}]
strongtbd-4:
  base: {<<: *fused, motion_distance: diou, matching: two_stage, max_fused_distance: 0.45, max_low_distance: [0.19, 0.4]}
  rows:
    - ["one stage", 69.41, {matching: single, max_low_distance: 0.19}]
    - ["cascade", 67.86, {matching: cascade, max_low_distance: 0.19}]
    - ["second stage, active tracks, IoU", 69.66, {low_to_inactive: false}]
    - ["second stage, active tracks, DIoU", 69.70, {low_to_inactive: false, low_distance: diou}]
    - ["second stage, active tracks, cosine", 69.68, {low_to_inactive: false, low_distance: appearance}]
    - ["second stage, active tracks, DIoU and cosine", 69.73, {low_to_inactive: false, low_distance: fused}]
    - ["second stage, all tracks, IoU", 70.29, {}]
    - ["second stage, all tracks, DIoU", 70.22, {low_distance: diou}]
    - ["second stage, all tracks, cosine", 70.22, {low_distance: appearance}]
    - ["second stage, all tracks, DIoU and cosine", 70.14, {low_distance: fused}]
strongtbd-6.1:
  base: {preset: strongtbd}
  rows:
    - ["none", 70.77, {}]
    - ["AFLink", 70.84, {post: aflink}]
    - ["AFLink, linear", 72.52, {post: "aflink,linear"}]
    - ["AFLink, GSI", 72.81, {post: "aflink,gsi"}]

imprasso-1:
  base: {preset: imprasso, data: pair, matching: single, overlap_gate: false, max_fused_distance: [0.45, 0.65]}
  rows:
    - - "Mahalanobis"
      - 65.4
      - {appearance_distance: none, motion_distance: mahalanobis, max_distance: [9.5, 20], max_fused_distance: 0.65}
    - ["IoU", 68.9, {appearance_distance: none, motion_distance: iou, max_fused_distance: 0.65}]
    - ["DIoU", 69.0, {appearance_distance: none, max_fused_distance: 0.65}]
    - - "minimum of IoU and masked cosine"
      - 69.0
      - {motion_distance: iou, fusion: min, motion_weight: 1, appearance_weight: 0.5, max_fused_distance: 0.8}
    - ["Mahalanobis and cosine, lambda 0.02", 69.2, {motion_distance: mahalanobis, motion_weight: 0.02, appearance_weight: 0.98}]
    - ["IoU and cosine, lambda 0.5", 69.2, {motion_distance: iou, motion_weight: 0.5, appearance_weight: 0.5}]
    - ["DIoU and cosine, lambda 0.5", 69.4, {motion_weight: 0.5, appearance_weight: 0.5}]
    - ["DIoU and cosine, lambda 0.2", 69.9, {}]
    - ["the same, o_min 0.1 (CD), mean feature", 70.3, {overlap_gate: true}]
    - ["CD, least distance", 69.5, {overlap_gate: true, appearance_memory: min}]
    - ["CD, mean distance", 69.9, {overlap_gate: true, appearance_memory: mean}]
    - ["CD, EMA", 70.3, {overlap_gate: true, appearance_memory: ema}]
imprasso-3:
  base: {preset: imprasso}
  rows:
    - ["ImprAsso, two stages", 71.2, {matching: two_stage}]
    - ["ImprAsso without L2I", 71.1, {low_to_inactive: false}]
    - ["ImprAsso", 71.5, {}]
    - ["ByteTrack without CMC", 67.9, {preset: bytetrack, cmc: false}]
    - ["ByteTrack without CMC, L2I", 67.9, {preset: bytetrack, cmc: false, low_to_inactive: true, max_low_distance: 0.19}]
    - ["ByteTrack", 69.0, {preset: bytetrack}]
    - ["ByteTrack, L2I", 69.3, {preset: bytetrack, low_to_inactive: true, max_low_distance: 0.19}]
    - ["BoT-SORT", 69.5, {preset: botsort}]
    - ["BoT-SORT, L2I", 70.2, {preset: botsort, low_to_inactive: true, max_low_distance: 0.19}]
imprasso-5:
  base: {preset: imprasso}
  rows:
    - ["no OAI", 71.1, {occlusion_aware_births: false}]
    - ["no OAI, n_init 2", 71.1, {occlusion_aware_births: false, tentative: true, grace_steps: 1}]
    - ["no OAI, n_init 3", 71.0, {occlusion_aware_births: false, tentative: true, grace_steps: 1, confirm_hits: 3}]
    - ["o_max 0.5", 71.4, {max_overlap: 0.5}]
    - ["o_max 0.55", 71.5, {}]
    - ["o_max 0.6", 71.4, {max_overlap: 0.6}]
    - ["o_max 0.55, n_init 2", 71.4, {tentative: true, grace_steps: 1}]
imprasso-6:
  base: {preset: imprasso, data: pair, occlusion_aware_births: false}
  rows:
    - - "two stages, IoU"
      - 69.2
      - {matching: two_stage, low_to_inactive: false, motion_distance: iou, appearance_distance: none}
    - ["CD", 70.7, {matching: two_stage, low_to_inactive: false}]
    - ["CD, L2I", 70.8, {matching: two_stage}]
    - ["CD, L2I, CM", 71.1, {}]
    - ["CD, L2I, CM, OAI", 71.5, {occlusion_aware_births: true}]
imprasso-7:
  base: {preset: imprasso}
  rows:
    - ["none", 71.5, {}]
    - ["linear", 73.2, {post: linear, max_gap: 1000, min_length: 0}]
    - ["linear, gaps up to 30", 73.3, {post: linear, min_length: 0}]
    - ["the same, tracks from 30 frames", 73.4, {post: linear}]
    - ["the same, GSI", 73.7, {post: gsi}]
