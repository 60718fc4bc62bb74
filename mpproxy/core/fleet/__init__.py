"""Lets several mboxes that share a bottleneck divide it as one.

A bottleneck is an origin or a link. Each mbox publishes a report on each of its bottlenecks. A
bottleneck group is the mboxes whose reports describe the same one. A sender's global share is
what the policy gives it among the whole group's senders. `mpproxy.fleet` carries the reports.
"""
