"""The Beam transforms, one to a file."""
