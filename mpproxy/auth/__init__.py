"""The cryptography of each proof of who a sender is. Nothing here does I/O or reads a clock.

A token shows that a sender receives what is sent to its address. A ticket carries a client's state
through a chain of redirects. A seal is a message from an mbox to an AS's proxy, carried by the
client. A pseudonym is a site's signed statement that its bearer is one particular sender.
`mpproxy.gate` uses these to answer HTTP requests.
"""
