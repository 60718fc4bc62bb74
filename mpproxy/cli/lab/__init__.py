"""The `demo` and `lab` commands. No other command imports `mpproxy.lab`."""

ABOUT_LAB = "Experiments on real traffic, on loopback or in network namespaces of their own."
