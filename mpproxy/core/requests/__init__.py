"""Polices the origin's time: how many requests it gets at once, and whose request goes next.

The origin is the site's own web server. The controller estimates its concurrency limit from
response times, and sets each sender's share. Admission is a worker's queue for that limit. Usage
is the origin time that a sender has lately asked for and got. A request class is a group of
requests that cost about the same. A light sender is one that asks for under half of its share.
"""
