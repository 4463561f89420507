"""What uplink and ground share: settings, the main loop, status and metrics."""
