"""Tables, time stamps, weather files and stored results."""
