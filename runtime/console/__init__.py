"""The HTTP API through which a running site is watched and commanded."""
