"""`adapt:` on Flink with Kafka, with labels on their own topic."""

import uuid

import pandas as pd
import pytest

from icp_transforms.memory.state_files import load_shard
from tests.engines.jobs import committed, wait_for_reports
from tests.engines.servers import WorkerPool, stream_job, wait_for
from tests.engines.topics import Received, send
from tests.monitoring.events import HOUR
from tests.streaming.streams import hours_of_events, labels_of, lines_in, without_label

pytestmark = pytest.mark.engines

A_HOUR, OFF_BY = 200, 5
ROWS = [row | {"label": row["label"] + OFF_BY} for row in hours_of_events(range(12), A_HOUR)]
LAG = A_HOUR // 2  # events between one and its label


def test_what_was_learnt_outlives_a_killed_worker_and_a_redeploy(flink, kafka, stream, tmp_path):
    topics = {key: kafka.new_topic() for key in ("input", "labels", "output")}
    stream |= {key: kafka.address(topic) for key, topic in topics.items()}
    group, output = uuid.uuid4().hex, Received(kafka, topics["output"])
    stream |= {"adapt": "1h", "horizon": "1h", "kafka": {"group.id": group}}

    def play(first_hour, last_hour):
        start, stop = int(first_hour * A_HOUR), int(last_hour * A_HOUR)
        send(kafka, topics["labels"], labels_of(ROWS[max(start - LAG, 0) : stop - LAG], HOUR // 2))
        send(kafka, topics["input"], without_label(ROWS[start:stop]))
        wait_for(lambda: len({row["id"] for row in output.rows()}) == stop, "the output", job)
        wait_for_reports(tmp_path, int(last_hour), job)

    with WorkerPool(tmp_path) as pool:
        restarts = ["--number_of_execution_retries=10", "--execution_retry_delay=1000"]
        flags = [*flink.flags, *pool.flags, *restarts, "--checkpointing_interval=4000"]
        with stream_job(tmp_path, stream, flags) as job:
            play(0, 4.5)
            wait_for(lambda: committed(kafka, group, topics["input"]) == 900, "a commit", job)
            play(4.5, 5.5)
            pool.workers()[0].kill()
            play(5.5, 7.5)
            wait_for(lambda: committed(kafka, group, topics["input"]) == 1500, "a commit", job)
            assert flink.checkpoints("restored")
            flink.cancel_jobs()
            wait_for(lambda: not job.is_running(), "the launcher to end")

    with stream_job(tmp_path, stream, flink.flags) as job:
        play(7.5, 12 - 1 / A_HOUR)
        send(kafka, topics["labels"], labels_of(ROWS[-LAG - 1 :], HOUR // 2))
        send(kafka, topics["input"], without_label([ROWS[-1], *hours_of_events([13], 3)]))
        reports = wait_for_reports(tmp_path, 12, job, lambda report: report["labelled"] == A_HOUR)
        # A hidden draft lies beside the copy while that is being renewed.
        (copy,) = (tmp_path / "model.icp.adaptive" / group).glob("*.icp")
        wait_for(lambda: labels_in(copy) > 0.98 * len(ROWS), "the last labels to be learnt", job)

    # A row that was served again after the kill is judged by the interval that it got last.
    served = pd.DataFrame(output.rows()).drop_duplicates("id", keep="last").set_index("id")
    served = served.loc[[row["id"] for row in ROWS]].reset_index()
    hits = pd.DataFrame(ROWS)["label"].between(served["lower"], served["upper"])
    by_hour = hits.groupby(hits.index // A_HOUR).mean()
    assert [report["coverage"] for report in reports] == pytest.approx(list(by_hour))
    assert by_hour[0] < 0.5 < 0.85 < by_hour[5:].min()
    assert served["adapt_shift"][5 * A_HOUR :].min() > OFF_BY / 2
    assert all("bias" in report["alerts"] for report in reports)
    assert labels_in(copy) <= len(ROWS)
    assert lines_in(tmp_path / "dead_letters") == []


def labels_in(copy):
    """How many were learnt. The longest half-life discounts 12 periods by under 1%."""
    return load_shard(str(copy)).knowledge.forecasts.recent[0, -1].sum()
