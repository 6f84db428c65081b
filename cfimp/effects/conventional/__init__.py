"""The regression that a reviewer expects for a design, and what it implies for the average effect."""
