"""Settings, connections, the embedded server, the array store, and all that differs by backend. Private."""
