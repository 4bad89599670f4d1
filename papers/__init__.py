"""Scripts that redraw the figures of the five papers behind the bundled models."""
