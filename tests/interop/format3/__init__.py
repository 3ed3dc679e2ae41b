"""Files of format 3, which every later release must open. Add to them; never rewrite one.

`python -m tests.interop.format3` writes those that are missing, and records their results.
"""

from pathlib import Path

FOLDER = Path(__file__).parent
