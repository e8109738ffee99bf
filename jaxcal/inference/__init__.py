"""A log-density in; its mode, draws, diagnostics and evidence out."""
