"""The one path from a specification to a fit, and the frozen record that it ends in."""
