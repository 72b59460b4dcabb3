"""How far an answer is from the true one, where that error arises, and meshes and steps that lessen it."""
