"""The `icp` command: it parses, calls and prints."""
