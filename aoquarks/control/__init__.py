"""Mirror, reconstructor and closed loop."""
