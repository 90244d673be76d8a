"""Every option once: its type, default, choices and help."""
