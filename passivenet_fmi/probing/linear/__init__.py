"""An agent's linear dynamics about an operating point, from small steps."""
