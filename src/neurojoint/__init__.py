"""One DataJoint database for a neuroscience lab."""
