"""The encoder's choices. No decoder depends on them, so any release may improve them."""
