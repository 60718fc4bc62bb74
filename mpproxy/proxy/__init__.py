"""The HTTP front end: the gate, the relay and the workers that run them."""
