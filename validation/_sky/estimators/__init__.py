"""What is measured in the maps, and what theory expects."""
