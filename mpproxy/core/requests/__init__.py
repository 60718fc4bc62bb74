"""Polices the origin's time, in three separate decisions.

- The limit: how many requests the origin has at once (`limit`).
- The order: whose request goes next (`order`). A sender's rank may give it precedence, and
  otherwise its `usage` of its share gives it a score.
- Refusal: when a waiting request is turned away (`overload`), and told to return
  (`order.waiting_line`).

The origin is the site's own web server. Admission is one worker's use of these decisions, and the
controller makes them for all workers. A request class is a group of requests that cost about the
same, and its price is what one takes when there is no queue. A light sender asks for under half of
its share, and any other is heavy.
"""
