"""Writing LLVM IR from Python, and turning it into machine code. Nothing here knows graphs."""
