"""The function to minimise: its derivatives on packed points, its precision and its scaling."""
