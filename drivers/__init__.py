"""Links to field equipment. Knows nothing of control."""
