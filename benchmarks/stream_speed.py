"""The streaming job on Flink with Kafka: its rate, its delay, and its memory over a long run.

python -m tests.engines.isolate -m benchmarks.stream_speed [--minutes 20]
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson
from confluent_kafka import Consumer, Producer, TopicPartition

from tests.engines.servers import Flink, Kafka, Process, WorkerPool, stream_job, wait_for
from tests.monitoring.events import draw, fit

PARTITIONS = 8
FLAGS = ["--streaming", "--checkpointing_interval=10000", "--max_bundle_time_mills=100"]
# Six fused stages in each of two slots. With fewer workers, both readers may share one and its GIL.
FLAGS += ["--sdk_worker_parallelism=12"]
RNG = np.random.default_rng(0)
BODIES = [
    b'"prediction":%r,"label":%r}' % (s, y) for s, y in np.transpose(draw(RNG, 10**6)).tolist()
]


class Running(NamedTuple):
    job: Process
    flink: Flink
    pool: WorkerPool
    consumer: Consumer
    output: str

    def ends(self) -> list[TopicPartition]:
        places = [TopicPartition(self.output, number, -1) for number in range(PARTITIONS)]
        return self.consumer.offsets_for_times(places, 60)

    def written(self) -> int:
        return sum(max(place.offset, 0) for place in self.ends())


class Load:
    """Sends events of about 100 bytes, each stamped with the time at which it is sent."""

    def __init__(self, kafka: Kafka, **settings: str) -> None:
        self.topic, self.sent = kafka.new_topic(PARTITIONS, **settings), 0
        self._producer = Producer({"bootstrap.servers": kafka.servers, "log_level": 0})

    def send(self, count: int) -> None:
        for start in range(0, count, 1000):
            size, now = min(1000, count - start), time.time_ns() // 1000
            partition = int(RNG.integers(PARTITIONS))
            for number, body in enumerate(RNG.integers(len(BODIES), size=size).tolist(), self.sent):
                message = b'{"id":%d,"timestamp":%d,%b' % (number, now, BODIES[body])
                self._producer.produce(self.topic, message, partition=partition)
            self.sent += size
            if len(self._producer) > 50_000:
                self._producer.flush()
        self._producer.poll(0)

    def send_steadily(self, rate: float, seconds: float) -> None:
        start, first = time.monotonic(), self.sent
        while (elapsed := time.monotonic() - start) < seconds:
            self.send(first + int(rate * elapsed) - self.sent)
            time.sleep(0.02)

    def flush(self) -> None:
        self._producer.flush()


@contextmanager
def running(kafka: Kafka, source: str, *, scores: bool, **settings: str) -> Iterator[Running]:
    output = kafka.new_topic(PARTITIONS, **settings, **{"message.timestamp.type": "LogAppendTime"})
    consumer = Consumer(
        {"bootstrap.servers": kafka.servers, "group.id": "benchmark", "log_level": 0}
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with Flink(folder, ["-Xms1g", "-Xmx1g"]) as flink, WorkerPool(folder) as pool:
            flags = [*flink.flags, *pool.flags, *FLAGS]
            addresses = kafka.address(source), kafka.address(output)
            baseline = [sys.executable, Path(__file__).with_name("stream_pass_through.py")]
            job = Process([*baseline, *addresses, *flags], folder / "job.log")
            if scores:
                job = stream_job(folder, stream_section(folder, *addresses), flags)
            with job:
                yield Running(job, flink, pool, consumer, output)


def stream_section(folder: Path, source: str, output: str) -> dict[str, Any]:
    fit(np.random.default_rng(1), 100_000).save(folder / "model.icp")
    files = {"calibrator": "model.icp", "reports": "reports", "dead_letters": "dead"}
    paths = {key: str(folder / name) for key, name in files.items()}
    return paths | {"input": source, "output": output, "window": "1m", "period": "15s"}


def rate_on_backlog(kafka: Kafka, load: Load, *, scores: bool) -> float:
    """Events a second from 40% of the backlog to 80%, when the JVM is warm."""
    with running(kafka, load.topic, scores=scores) as run:
        marks = []
        for share in (0.4, 0.8):
            wait_for(lambda goal=share * load.sent: run.written() >= goal, "output", run.job)
            marks.append((run.written(), time.monotonic()))
    return (marks[1][0] - marks[0][0]) / (marks[1][1] - marks[0][1])


def run_steadily(kafka: Kafka, rate: float, minutes: int, *, scores: bool) -> None:
    """Prints memory for each minute, then the delay at this rate and at half of it."""
    brief = {"retention.ms": "240000", "segment.bytes": str(32 << 20), "file.delete.delay.ms": "0"}
    load = Load(kafka, **brief)
    with running(kafka, load.topic, scores=scores, **brief) as run:
        load.send_steadily(100, 1)
        wait_for(run.written, "the job to start", run.job)
        load.send_steadily(rate / 2, 30)
        for minute in range(1, minutes + 1):
            taken = len(run.flink.checkpoint_sizes())
            load.send_steadily(rate, 60)
            state = np.median(run.flink.checkpoint_sizes()[taken:]) / 1e3
            workers = sum(worker.memory_info().rss for worker in run.pool.workers()) / 1e6
            print(
                f"minute {minute}: {load.sent - run.written():,} events behind, "
                f"checkpoint {state:,.0f} KB, workers {workers:,.0f} MB, "
                f"Flink {run.flink.process.memory_info().rss / 1e6:,.0f} MB"
            )
        for speed in (rate, rate / 2):
            median, tail = np.quantile(delays(load, run, speed), [0.5, 0.99])
            print(f"delay at {speed:,.0f}/s: median {median:.2f} s, 99th percentile {tail:.2f} s")
        print(f"sent {load.sent:,}, written {run.written():,}")


def delays(load: Load, run: Running, rate: float) -> list[float]:
    """Seconds from sending an event to the broker's storing its result, over a minute."""
    first, starts = load.sent, run.ends()
    load.send_steadily(rate, 60)
    load.flush()
    wait_for(lambda: run.written() >= load.sent, "output", run.job)
    run.consumer.assign(starts)
    found: list[float] = []
    while len(found) < load.sent - first:
        for record in run.consumer.consume(100_000, 1):
            if (event := orjson.loads(record.value()))["id"] >= first:
                found.append(record.timestamp()[1] / 1e3 - event["timestamp"] / 1e6)
    run.consumer.unassign()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backlog", type=int, default=10_000_000)
    parser.add_argument("--minutes", type=int, default=20, help="of the long run")
    parser.add_argument(
        "--load", type=float, help="events a second, in place of measuring the rate"
    )
    args = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as folder, Kafka(Path(folder)) as kafka:
        if not args.load:
            backlog = Load(kafka)
            backlog.send(args.backlog)
            backlog.flush()
            passed, scored = (rate_on_backlog(kafka, backlog, scores=s) for s in (False, True))
            print(f"events/s: pass-through {passed:,.0f}, job {scored:,.0f}: {scored / passed:.2f}")
            args.load = scored / 2
        for name, minutes, scores in (("pass-through", 1, False), ("job", args.minutes, True)):
            print(f"The {name} at {args.load:,.0f} events/s")
            run_steadily(kafka, args.load, minutes, scores=scores)


if __name__ == "__main__":
    main()
