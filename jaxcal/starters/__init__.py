"""What `jaxcal init` writes: an example, or a config for an existing model."""
