"""Finding the name that a user means."""

import difflib
import re
from collections.abc import Iterable

# What ByteTrack, BoT-SORT, SORT, DeepSORT, OC-SORT, Ultralytics, boxmot and supervision call our settings.
_OTHER_TRACKERS = {
    "max_age": "track_buffer lost_track_buffer max_time_lost max_lost max_disappeared hit_counter_max",
    "high_score": "track_thresh track_high_thresh det_thresh high_conf_det_threshold",
    "min_score": "track_low_thresh min_conf min_confidence conf conf_thres",
    "birth_score": "new_track_thresh track_activation_threshold init_thresh",
    "max_distance": "match_thresh iou_threshold minimum_matching_threshold minimum_iou_threshold max_iou_distance",
    "confirm_hits": "min_hits n_init minimum_consecutive_frames initialization_delay",
    "max_appearance_distance": "appearance_thresh max_cosine_distance max_dist",
    "appearance_overlap": "proximity_thresh",
    "appearance_distance": "with_reid",
    "bank_size": "nn_budget",
    "ema_momentum": "ema_alpha",
    "score_fusion": "fuse_score",
    "class_aware": "per_class",
    "min_area": "min_box_area",
    "max_aspect": "aspect_ratio_thresh",
    "frame_rate": "fps",
}


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def spelt_out(word: str, choices: Iterable[str]) -> str:
    """The choice that differs from `word` in case and punctuation alone, or else `word`."""
    choices = list(choices)
    same = [choice for choice in choices if _bare(choice) == _bare(word)]
    return same[0] if word not in choices and len(same) == 1 else word


def likely(word: str, choices: Iterable[str]) -> str | None:
    """The choice that `word` misspells or begins, if there is one. No hint is better than a wrong one."""
    bare = {_bare(choice): choice for choice in choices}
    close = difflib.get_close_matches(_bare(word), bare, n=1, cutoff=0.8)
    begun = [own for own in bare if len(word) > 2 and own.startswith(_bare(word))]
    close = close or begun * (len(begun) == 1)
    return bare[close[0]] if close else None


def hint(word: str, choices: Iterable[str]) -> str:
    """A question for the end of a sentence that calls `word` unknown, or a full stop."""
    return f"; did you mean {guess!r}?" if (guess := likely(word, choices)) else "."


def unknown_setting(name: str, choices: Iterable[str]) -> str:
    """The message for a setting that we do not have."""
    for ours, theirs in _OTHER_TRACKERS.items():
        if _bare(name) in map(_bare, theirs.split()):
            return f"unknown setting {name!r}; here the setting for that is {ours!r}. `mpt settings {ours}` explains it"
    question = hint(name, choices)
    return f"unknown setting {name!r}{question}" + " `mpt settings` lists them all" * (question == ".")
