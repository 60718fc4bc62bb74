"""The packet engines of the mbox and the CHM, and what they set up in the kernel."""
