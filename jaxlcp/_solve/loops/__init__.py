"""One stage of a plan, from its start to a status, in any executor."""
