"""Results on disk, in every format that was ever released."""
