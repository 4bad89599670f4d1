"""The flow diagram. `chart` says what is in it, `tracks` and `scene` where, and `writers` draws it."""
