# No more than it needs, so that the defaults take effect. Its state is filter-state.json.
key_file: filter.key
chm: 198.18.2.1
allow: [{network: 192.0.2.0/24}, {port: tcp/22}]
