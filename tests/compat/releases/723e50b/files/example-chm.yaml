# The victim's side of mbox.yaml.
key_file: site.key
mboxes: [198.18.1.1]
protect: [tcp/80, tcp/8000]
