"""What a variable means: its role, units, times, angles, projection and layout. Internal."""
