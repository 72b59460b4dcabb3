"""Time schemes, the stage system of a step, and the choice of step sizes."""
