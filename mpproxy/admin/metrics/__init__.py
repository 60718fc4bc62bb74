"""The Prometheus metrics. Every label's values come from the configuration or a fixed list."""
