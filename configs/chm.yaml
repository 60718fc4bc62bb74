# The CHM (capability handling module) for mbox.yaml. Run it as root on the protected machine,
# with `mpproxy chm -c chm.yaml`.
key_file: site.key  # The same key as the mbox's tunnel.key_file.
mboxes: [198.18.1.1]  # The addresses that tunnel packets may come from.
protect: [tcp/80, tcp/8000]  # These ports answer only through an mbox, or over loopback.
