"""One module per loop kind: readings in, proposed set points out."""
