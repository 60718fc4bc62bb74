"""One module for each experiment of `mpproxy lab run`. docs/figures.md has their results."""
