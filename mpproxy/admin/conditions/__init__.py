"""Works out whether each site's visitors are being served.

A site's condition is a state, a level and a sentence. The status, the metrics and the dashboard all
show the one that `judge.py` gives. A silence is a time in which an origin has been asked and has
answered nothing, and a probe is a request of the admin process's own that tells why.
"""
