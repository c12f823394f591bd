"""What the readers of pose estimates share."""
