"""When to stop: the certificate, and the clock of progress."""
