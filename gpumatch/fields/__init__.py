"""From tracks to values on a grid: statistics over time, and the flow of one instant."""
