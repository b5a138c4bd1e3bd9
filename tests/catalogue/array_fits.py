"""What fits to array data add."""

UNCHECKED = {"Finding"}
