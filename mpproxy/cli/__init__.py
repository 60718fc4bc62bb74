"""The `mpproxy` command: parses arguments, calls the other packages, and prints the result."""
