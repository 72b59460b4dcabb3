"""Saves all that a simulation needs to go on, and reads every earlier format."""
