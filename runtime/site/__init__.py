"""The site file: decoding, validation and error messages."""
