"""Running agents behind one interface."""
