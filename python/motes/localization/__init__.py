"""Where is the robot? A maze to learn on, and real maps with real laser logs."""

from .bags import read_bag
from .carmen import Scan, read_carmen
from .localizer import Localizer
from .maze import Maze, Walk
from .occupancy import OccupancyMap
from .robot_model import OdometryNoise

__all__ = [
    "Localizer",
    "Maze",
    "OccupancyMap",
    "OdometryNoise",
    "Scan",
    "Walk",
    "read_bag",
    "read_carmen",
]
