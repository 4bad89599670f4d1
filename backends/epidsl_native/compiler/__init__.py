"""From graphs to stages: native functions that each compute some of a problem's nodes."""
