"""The DataJoint tables. Public through the names that `neurojoint` exports."""
