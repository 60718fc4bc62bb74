import os

from hypothesis import settings

# No test trusts a public authority, and reading them all is a tenth of each daemon's start.
os.environ["SSL_CERT_FILE"] = os.devnull

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")
