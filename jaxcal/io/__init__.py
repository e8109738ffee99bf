"""Tables and time stamps in; stored results out."""
