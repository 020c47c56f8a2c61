"""J M⁻¹ Jᵀ, held as its factors, for contacts that change inside a program."""

from .arguments import contacts
from .operator import ContactOperator

__all__ = ["ContactOperator", "contacts"]
