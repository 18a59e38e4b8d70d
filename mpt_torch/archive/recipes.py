"""A digest of the options that shape a job's results, which stays the same from release to release."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from mpt_torch.archive.job import Job, Task
from mpt_torch.archive.stamps import digest, stamp, stamps_of
from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.sources.file_kinds import names_its_classes
from mpt_torch.tracking.settings import Settings

# These were there when the first records were written. Any later setting counts only once it leaves its base value,
# so that an upgrade does no finished work again. Never add to this list.
_FIRST_SETTINGS = frozenset(
    """score_scale score_offset min_score high_score birth_score clock frame_rate max_age filter acceleration
    position_noise velocity_noise acceleration_noise measurement_noise size_noise vertical_noise nsa preserve
    preserve_when divergence_noise fading max_fading motion_distance rda_threshold adjacent_gate buffer_scale
    foot_weight height_weight score_weight score_fusion max_distance appearance_distance appearance_memory bank_size
    ema_momentum fusion motion_weight appearance_weight max_appearance_distance appearance_overlap max_fused_distance
    overlap_gate min_overlap gate max_gate_distance low_distance max_low_distance matching solver masking favour_close
    rematch rematch_distance max_rematch_distance low_to_inactive class_aware solver_budget postpone_missing
    postpone_surplus postpone_lost similarity_margin max_hypotheses hypothesis_slots max_delay occlusion_aware_births
    max_overlap tentative confirm_hits grace_steps reconfirm remove_duplicates duplicate_overlap blend_boxes
    detection_share output_filter min_area max_aspect post max_gap min_length gsi_tau aflink_weights""".split()  # noqa: SIM905
)


def recipe_of(job: Job) -> str:
    """The digest for a whole job. The device, batch and compiler change only the rounding, and are left out."""
    settings, base = job.config.settings.model_dump(mode="json"), Settings().model_dump(mode="json")
    options: dict[str, Any] = {
        name: value for name, value in settings.items() if name in _FIRST_SETTINGS or value != base[name]
    }
    options |= job.recipe()
    # It changes no result that exists without it, so adding it for one damaged video does no other again.
    options.pop("skip_damaged", None)
    options["aflink_weights"] = job.config.settings.aflink_weights if "aflink" in job.post else None
    for name in ("detector_weights", "reid_weights", "aflink_weights"):
        if options[name] is not None:
            if not (path := Path(options[name])).is_file():
                raise FileNotFoundError(f"the weights file {path} does not exist")
            options[name] = stamp(path)[1]
    return digest([options, job.stride, job.render, job.config.fixed_rate])


def task_of(job: Job, recipe: str, source: Source) -> Task:
    """Take note of a source's files, before they are read."""
    stamps = stamps_of(source)
    main = source.frames if source.frames and job.decodes(source) else source.detections
    weight = stamps[main][0] if main else 0
    return Task(source, _for_source(job, recipe, source), digest([own for _, own in stamps.values()]), max(weight, 1))


def gives_same_tracks(job: Job, task: Task, recipe: object) -> bool:
    """Whether a stored `recipe` is the task's, with or without `--render`."""
    if recipe == task.recipe:
        return True
    return job.tracks and recipe == _for_source(job, recipe_of(replace(job, render=not job.render)), task.source)


def _for_source(job: Job, recipe: str, source: Source) -> str:
    parts: list[Any] = [recipe, dict(job.config.sequences.get(source.name, {}))]
    # The job's recipe has COCO's numbers for these words, but stored detections may number their own classes.
    words = [wanted for wanted in job.networks.classes or () if isinstance(wanted, str)]
    stored = None if job.needs(source).detections else source.detections
    if words and stored and (source.class_names or names_its_classes(stored)):
        parts.append(words)
    return digest(parts)
