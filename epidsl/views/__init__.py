"""Results and models as people read them: summaries, plots, LaTeX and the HTML report."""
