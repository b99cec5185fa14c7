from engine import *
from pipeline import *

__version__: str
