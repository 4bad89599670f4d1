"""From arrays to labelled datasets, and from those to files."""

FORMAT_VERSION = 1
