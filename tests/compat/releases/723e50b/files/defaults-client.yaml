# No more than it needs, so that the defaults take effect.
reach: {site: victim.test}
