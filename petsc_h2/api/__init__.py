"""The public objects, in the order of the user, and the checks on their input."""
