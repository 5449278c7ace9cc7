"""Control numerics: arrays in, arrays out."""
