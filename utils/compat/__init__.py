"""Everything that exists only so that programs written for an earlier release keep working.

Only `__init__.py` files import this folder, and nothing in it is needed to understand or change the rest of QAM.
"""

from utils.compat.importer import keep_old_names

__all__ = ["keep_old_names"]
