"""The equations of the circuit, and how they are stepped. The core only calls `Physics`."""
