"""Newton's method and small dense linear algebra, for one cell."""
