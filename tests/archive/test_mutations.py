"""Mutated and cut records, checkpoints and notes: a result or a one-line error, in bounded time and memory."""

import pytest

from mpt_torch.archive import checkpoints, finished, records
from mpt_torch.archive.finished import request_of, task_of
from mpt_torch.archive.job import Job
from mpt_torch.archive.progress import Tally
from mpt_torch.archive.records import origins_of, provenance_of
from mpt_torch.archive.run import run_job
from mpt_torch.io.sources.discovery import find_sources
from mpt_torch.system.replacing import may_replace
from mpt_torch.tracking.configuration import config_of
from tests.support.archives import checkpoints_in, files_in, write_sequence
from tests.support.mutation import check_parser


@pytest.fixture
def job(tmp_path):
    write_sequence(tmp_path / "cam", 0, 12, 10)
    return Job(
        config_of("imprasso", None, {"post": "none"}), tmp_path / "out", device="cpu", compile=False, checkpoint_every=0
    )


def run(job):
    run_job(job, find_sources([job.output.with_name("cam")]), tally := Tally())
    return tally.outcomes["cam"]


def test_records(job):
    run(job)
    task = task_of(job, request_of(job), *find_sources([job.output.with_name("cam")]))
    path, found = finished.record_path(job, task.source), []

    def read(_):
        provenance_of(job.output / "cam.txt")
        finished.adopt_earlier_results(job, task)
        found.append(finished.read_record(job, task)[1])

    check_parser(read, path.read_bytes(), path, count=400, errors=(records.NewerFormatError,))
    assert {None, "the record was damaged", "the settings changed", "the input changed"} <= set(found)


def test_a_damaged_note_never_gives_up_a_users_file(job):
    run(job)
    (note,) = (job.output / ".mpt/written").iterdir()
    (job.output / "cam.txt").write_text("mine")
    origins, answers = origins_of(*find_sources([job.output.with_name("cam")])), set()
    check_parser(
        lambda _: answers.add(may_replace(job.output / "cam.txt", origins)), note.read_bytes(), note, errors=()
    )
    assert answers == {False}


@pytest.mark.filterwarnings("ignore:.*starts again")
def test_checkpoints(job, small_rounds, monkeypatch):
    run(job)
    expected, save, resumed = files_in(job.output), checkpoints.save_checkpoint, []

    def save_and_stop(video):
        save(video)
        raise KeyboardInterrupt

    (job.output / "cam.txt").unlink()
    monkeypatch.setattr(checkpoints, "save_checkpoint", save_and_stop)
    with pytest.raises(KeyboardInterrupt):
        run(job)
    monkeypatch.setattr(checkpoints, "save_checkpoint", lambda _: None)
    (path,) = checkpoints_in(job.output)
    left = files_in(path.parent)

    def go_on(content):
        path.parent.mkdir(exist_ok=True)
        for name, data in (left | {path.name: content}).items():
            path.with_name(name).write_bytes(data)
        outcome = run(job)
        assert outcome.status == "done" or "version" in outcome.error
        assert outcome.status != "done" or files_in(job.output) == expected
        resumed.append(outcome.resumed_at is not None)
        (job.output / "cam.txt").unlink(missing_ok=True)

    go_on(left[path.name])
    check_parser(go_on, left[path.name], count=30, errors=())
    assert resumed[0] and not all(resumed)
