"""The receiver for assigned pilots: subspaces from sounding, projection, and combining by cluster."""
