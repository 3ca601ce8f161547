"""One reader a file format. Each has `read(path, rate_hz) -> Record`, and leaves roles to the caller."""
