from engine import *
from pipeline import *
from pipeline import fit as fit

__version__: str
