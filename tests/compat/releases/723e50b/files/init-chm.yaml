# The victim's side: `mpproxy chm -c chm.yaml`, as root. Paths are relative to this file.
version: 1
key_file: site.key
mboxes: [198.18.1.1]  # Replace with your mboxes' addresses.
protect: [tcp/9000]  # Reachable only through an mbox. Other ports are untouched.
