"""Where is the robot? A maze to learn on, and real maps with real laser logs."""

from .maze import Maze, Walk

__all__ = ["Maze", "Walk"]
