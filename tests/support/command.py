"""The popdesign command, with the scripted kinds registered."""

import importlib
import sys
from pathlib import Path

from popdesign.pipeline.cli import main

sys.path[0] = str(Path(__file__).parents[2])
importlib.import_module("tests.support.kinds")
main()
