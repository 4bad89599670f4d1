"""A model as the sections of a paper, which `show` and the report each write in their own form."""
