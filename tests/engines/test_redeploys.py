"""A job is stopped while windows are open and labels are pending, and another goes on."""

import json
import re
import subprocess
import uuid
import zipfile
from pathlib import Path

import numpy as np
import pytest

from icp_transforms.cli.main import main
from tests.compatibility.test_releases import differences
from tests.engines.jobs import CALIBRATOR, committed, wait_for_reports
from tests.engines.servers import stream_job, wait_for
from tests.engines.topics import send
from tests.monitoring.events import HOUR, fit, monitored, rounded
from tests.streaming.streams import (
    assert_as_in_memory,
    hours_of_events,
    labels_of,
    lines_in,
    message_of,
    without_label,
)

pytestmark = pytest.mark.engines

ROWS = hours_of_events(range(12), 30)
CUT = 8 * 30 + 10  # a third of the way into an hour
QUICK = ["--checkpointing_interval=2000"]
ERROR_FIELDS = {
    *(f"{kind}{error}" for kind in ("", "raw_", "expected_") for error in ("mae", "rmse")),
    "interval_score",
}


class Topics:
    """Events whose labels trail by two hours, sent in two halves."""

    def __init__(self, kafka, stream, folder):
        self.kafka, self.folder = kafka, folder
        self.events, self.labels = kafka.new_topic(), kafka.new_topic()
        sources = {"input": kafka.address(self.events), "labels": kafka.address(self.labels)}
        self.stream = stream | sources | {"horizon": "3h"}

    def send_first_half(self):
        send(self.kafka, self.events, without_label(ROWS[:CUT]))
        send(self.kafka, self.labels, labels_of(ROWS[: CUT - 60], 2 * HOUR))

    def await_first_half(self, job):
        wait_for_reports(self.folder, 8, job)
        wait_for(lambda: len(self.scored()) == CUT, "the scored events", job)

    def send_second_half(self):
        send(self.kafka, self.labels, labels_of(ROWS[CUT - 60 :], 2 * HOUR))
        send(self.kafka, self.events, without_label(ROWS[CUT:] + hours_of_events([20], 3)))

    def await_the_end(self, job):
        wait_for(lambda: len(self.scored()) >= len(ROWS) + 3, "the scored events", job)
        return wait_for_reports(self.folder, 12, job, lambda report: report["labelled"] >= 30)

    def scored(self):
        return {row["id"]: row for row in lines_in(self.folder / "output")}

    def letters(self):
        letters = lines_in(self.folder / "dead_letters")
        return [(json.loads(message_of(each))["id"], each["stage"]) for each in letters]


@pytest.fixture
def topics(kafka, stream, tmp_path):
    (topics := Topics(kafka, stream, tmp_path)).send_first_half()
    return topics


def test_a_cancelled_job_is_carried_on_by_one_with_its_group_id(flink, topics, kafka, tmp_path):
    group, newer = uuid.uuid4().hex, fit(np.random.default_rng(1))
    stream = topics.stream | {"kafka": {"group.id": group}}
    with stream_job(tmp_path, stream, flink.flags + QUICK) as job:
        wait_for(lambda: committed(kafka, group, topics.events) == CUT, "the commit", job)
        flink.cancel_jobs()
        assert job.wait() == 0
        assert "The job was cancelled." in job.log.read_text()
    assert len(topics.scored()) == CUT  # All that was committed has been written.

    newer.save(stream["calibrator"])
    topics.send_second_half()
    with stream_job(tmp_path, stream, flink.flags) as job:
        reports = topics.await_the_end(job)
        send(kafka, topics.events, without_label([ROWS[0] | {"id": "straggler"}]))
        assert wait_for(topics.letters, "the straggler", job) == [("straggler", "monitor")]
    ids = [CALIBRATOR.id] * CUT + [newer.id] * (len(ROWS) - CUT)
    served = [row | {"calibrator_id": id} for row, id in zip(ROWS, ids, strict=True)]
    assert_as_in_memory(reports, [CALIBRATOR, newer], served)
    written = [row["id"] for row in lines_in(tmp_path / "output")]
    assert len(written) == len(set(written))


def test_ctrl_c_takes_a_savepoint_from_which_the_job_goes_on(flink, topics, tmp_path):
    with stream_job(tmp_path, topics.stream, flink.flags) as job:
        topics.await_first_half(job)
        assert job.interrupt() == 0
    (flag,) = re.findall(r"--savepoint_path=\S+", job.log.read_text())
    assert flink.jobs() == []

    topics.send_second_half()
    with stream_job(tmp_path, topics.stream, [*flink.flags, flag]) as job:
        reports = topics.await_the_end(job)
        assert flink.checkpoints("restored") == 1
    assert_as_in_memory(reports, CALIBRATOR, ROWS)
    assert (len(lines_in(tmp_path / "output")), topics.letters()) == (len(ROWS) + 3, [])


def released(commit):
    """Unpacks a release's package into the working folder, and gives its place."""
    git = ["git", "archive", f"--prefix={commit}/", commit, "icp_transforms"]
    archive = subprocess.check_output(git, cwd=Path(__file__).parents[2])
    subprocess.run(["tar", "-x"], input=archive, check=True)
    return str(Path(commit).absolute())


def test_an_adapting_savepoint_of_the_second_release_goes_on_with_the_same_buckets_only(
    flink, kafka, stream, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    risen = [row | {"label": row["label"] + 5} for row in ROWS]
    topics = Topics(kafka, stream | {"adapt": "1h"}, tmp_path)
    send(kafka, topics.labels, labels_of(risen[: CUT - 15], HOUR // 2))
    send(kafka, topics.events, without_label(risen[:CUT]))
    with stream_job(tmp_path, topics.stream, flink.flags, PYTHONPATH=released("d9f470f")) as job:
        topics.await_first_half(job)
        flags = [*flink.flags, f"--savepoint_path={flink.stop_with_savepoint()}"]

    with stream_job(tmp_path, topics.stream | {"buckets": 4}, flags) as job:
        assert job.wait() == 2
        assert "The savepoint is of a job with other steps" in job.log.read_text()

    send(kafka, topics.labels, labels_of(risen[CUT - 15 :], HOUR // 2))
    send(kafka, topics.events, without_label(risen[CUT:] + hours_of_events([20], 3)))
    with stream_job(tmp_path, topics.stream, flags) as job:
        reports = topics.await_the_end(job)
        assert flink.checkpoints("restored") == 1
    scored = topics.scored()
    served = [scored[row["id"]] | row for row in risen]
    # That release counted no errors, so the windows that it began lack them.
    expected = rounded(monitored(CALIBRATOR, served).reports())
    carried_on = rounded([report | {"revision": 0} for report in reports])
    assert carried_on[9:] == expected[9:]
    assert [report["expected_mae"] for report in carried_on[7:9]] == [None, None]
    for report, whole in zip(carried_on[:9], expected[:9], strict=True):
        known = {name: value for name, value in report.items() if name not in ERROR_FIELDS}
        assert list(differences(known, whole)) == []
    assert (len(lines_in(tmp_path / "output")), topics.letters()) == (len(ROWS) + 3, [])
    # The next hour's shift is from the labels that the earlier release had learnt.
    assert min(row["adapt_shift"] for row in served[9 * 30 : 10 * 30]) > 2


def test_a_savepoint_of_the_first_release_is_carried_on(flink, topics, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with stream_job(tmp_path, topics.stream, flink.flags, PYTHONPATH=released("9c9fa49")) as job:
        topics.await_first_half(job)
        savepoint = flink.stop_with_savepoint()
    topics.stream["kafka"] = {"auto.offset.reset": "latest"}  # Only the savepoint says otherwise.

    topics.send_second_half()
    with stream_job(
        tmp_path, topics.stream, [*flink.flags, f"--savepoint_path={savepoint}"]
    ) as job:
        reports = topics.await_the_end(job)
        assert "release 0.1.0" in job.log.read_text()
    assert_as_in_memory(reports, CALIBRATOR, ROWS)
    assert topics.letters() == []


def jars_sent_to(flink):
    blobs = flink.folder.glob("tmp/**/blob_p-*")
    return [blob for blob in blobs if zipfile.is_zipfile(blob)]


def test_flink_is_known_by_its_server_and_a_savepoint_needs_its_cluster(
    flink, stream, tmp_path, capsys
):
    flags = [f for f in flink.flags if not f.startswith(("--parallelism", "--flink_master"))]
    with stream_job(tmp_path, stream | {"input": str(tmp_path / "input")}, flags) as job:
        (started,) = wait_for(flink.jobs, "the job", job)
        wait_for(lambda: flink.ask(f"/jobs/{started}")["state"] == "RUNNING", "the job", job)
        assert flink.ask(f"/jobs/{started}/checkpoints/config")["interval"] == 10_000
        wait_for(flink.checkpoints, "a checkpoint", job)
        assert jars_sent_to(flink) == []
        flink.stop_with_savepoint()
        assert job.wait() == 0
    assert main(["run", str(tmp_path / "job.yaml"), "--", "--savepoint_path", "/none"]) == 2
    assert "name the cluster with --flink_master" in capsys.readouterr().err
