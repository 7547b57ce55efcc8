"""A life insurer with four lines of business, nine risk drivers and a management parameter."""
