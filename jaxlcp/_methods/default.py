"""The default solve as a method."""

from .base import Direct


class Default(Direct):
    """What `tune` returns when nothing beats the default: `solve` takes it for no method."""

    def _resolved(self) -> None:
        return None
