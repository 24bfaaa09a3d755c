"""The methods that choose the next iterate, one to a file or folder."""
