"""What outlives a restart, in SQLite under the site's state directory."""
