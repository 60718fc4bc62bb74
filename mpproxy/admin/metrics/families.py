"""Builds one Prometheus metric from its values."""

from collections.abc import Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

MetricValues = Mapping[tuple[str, ...], float]


def family(name: str, about: str, labels: str, values: MetricValues | float) -> Metric:
    """Builds a counter if the name ends in `_total`, and otherwise a gauge.

    `labels` has the label names, separated by spaces. `values` is a number, or a mapping from label
    values to numbers.
    """
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    metric = kind(f"mpproxy_{name}", about, labels=labels.split())
    for key, value in values.items() if isinstance(values, Mapping) else [((), values)]:
        metric.add_metric(key, float(value))
    return metric
