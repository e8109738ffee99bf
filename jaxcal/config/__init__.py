"""From a YAML file to library calls."""
