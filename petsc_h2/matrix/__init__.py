"""The H² format and its algebra, in tree order."""
