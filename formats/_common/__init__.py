"""What readers, writers and the archive share."""
