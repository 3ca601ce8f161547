from edge import schema
from edge.engine.settings import load_board


def virtual(**keys):
    """The virtual board; a key without `__` for its dot belongs to [virtual]."""
    values = {
        key.replace("__", ".") if "__" in key else f"virtual.{key}": value for key, value in keys.items()
    }
    return schema.changed(load_board("virtual"), values)
