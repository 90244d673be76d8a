"""What a number, a time, a key and a rejected row are, wherever they come from."""
