"""What a solve with a real plate leaves, and what that says of its tiles and positions."""
