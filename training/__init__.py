"""The scripts behind every fitted number. See training/README.md. They are not installed."""
