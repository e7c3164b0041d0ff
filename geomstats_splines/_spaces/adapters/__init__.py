"""One fast path a file. Every file here is loaded, and registers itself."""
