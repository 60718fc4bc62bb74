"""An mbox's direct connections to other mboxes, and to the proxies that ASes register.

Health checks tell multipath proofs which mboxes are up. A registration is an AS's signed statement
of where its proxy is. The registrar is the process that validates registrations and stores them.
"""
