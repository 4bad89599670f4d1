"""The native code that is the same for every model, compiled once and kept on disk.

These Python functions run only to write that code: their numbers are `llvm.values.Value`s, and
`when`, `span` and `forever` stand for `if`, `for` and `while`.
"""
