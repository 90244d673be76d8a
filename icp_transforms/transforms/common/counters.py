"""This package's Beam metrics. docs/transforms.md lists them."""

from apache_beam.metrics import Metrics

NAMESPACE = "icp"


def increase(counter: str, amount: int = 1) -> None:
    Metrics.counter(NAMESPACE, counter).inc(amount)
