"""A model near its states without infection: the linearisation, and the rates that drive it."""
