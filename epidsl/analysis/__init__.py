"""One module or folder for each question. Each takes a `Study` and returns a dataset."""
