"""What the tests of the streaming job share."""

import numpy as np
from confluent_kafka import Consumer, TopicPartition

from tests.engines.servers import wait_for
from tests.monitoring.events import fit
from tests.streaming.streams import reports_in

CALIBRATOR = fit(np.random.default_rng(0))


def wait_for_reports(folder, count, job, condition=lambda report: True):
    def enough():
        reports = reports_in(folder / "reports")
        return len(reports) >= count and all(map(condition, reports)) and reports

    return wait_for(enough, f"{count} reports", job)


def committed(kafka, group, topic):
    consumer = Consumer({"bootstrap.servers": kafka.servers, "group.id": group})
    places = consumer.committed([TopicPartition(topic, number) for number in range(4)], 60)
    consumer.close()
    return sum(max(place.offset, 0) for place in places)
