"""HTML: a result as one page that needs nothing else, and a model as a notebook shows it."""

from epidsl.views.report.markup import model_html
from epidsl.views.report.page import report_html

__all__ = ["model_html", "report_html"]
